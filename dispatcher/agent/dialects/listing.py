"""The models in an engine's answer to /v1/models, each once, whatever names it has."""

from typing import Any, NamedTuple


class Listed(NamedTuple):
    names: tuple[str, ...]  # its id first
    entry: dict[str, Any]


def models_in(entries: list[Any] | None) -> list[Listed]:
    models: dict[str, Listed] = {}
    for entry in entries or ():
        if not (isinstance(entry, dict) and isinstance(entry.get("id"), str)):
            continue
        aliases = entry["aliases"] if isinstance(entry.get("aliases"), list) else ()
        # vLLM has an entry for each name of its one model, and for each adapter.
        is_base = entry.get("owned_by") == "vllm" and entry.get("root") and not entry.get("parent")
        key = f"root {entry['root']}" if is_base else f"id {entry['id']}"
        known = models.get(key) or Listed((), entry)
        names = *known.names, entry["id"], *(one for one in aliases if isinstance(one, str))
        models[key] = Listed(tuple(dict.fromkeys(names)), known.entry)
    return list(models.values())
