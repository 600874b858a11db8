"""The stages of `sample`. Each takes the tuning state one short piece of work further."""
