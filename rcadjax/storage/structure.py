"""The structure of a position as JSON. Classes cannot be stored, so their fields become dicts."""

from typing import Any

import jax

from rcadjax.density.positions import Layout


def describe_layout(layout: Layout) -> Any:
    def describe(tree: Any) -> Any:
        if isinstance(tree, int):
            return {"leaf": tree}
        if tree is None:
            return None
        children = jax.tree.leaves_with_path(tree, is_leaf=lambda child: child is not tree)
        if type(tree) in (list, tuple):
            return {type(tree).__name__: [describe(child) for _, child in children]}
        keys = [
            getattr(key, "key", jax.tree_util.keystr((key,), simple=True)) for (key,), _ in children
        ]
        plain = [key if isinstance(key, str | int) else str(key) for key in keys]
        return {
            "dict": [
                [key, describe(child)] for key, (_, child) in zip(plain, children, strict=True)
            ]
        }

    return describe(layout.structure.unflatten(range(len(layout.shapes))))


def rebuild(description: Any, leaves: list[Any]) -> Any:
    if description is None:
        return None
    if "leaf" in description:
        return leaves[description["leaf"]]
    ((kind, children),) = description.items()
    if kind == "dict":
        return {key: rebuild(child, leaves) for key, child in children}
    return (list if kind == "list" else tuple)(rebuild(child, leaves) for child in children)
