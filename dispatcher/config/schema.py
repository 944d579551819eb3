"""JSON Schemas of the config files, for editors. Rules that span several keys are left to the loader."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, SecretStr
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from dispatcher.config.agent import AgentConfig
from dispatcher.config.daemon import Config
from dispatcher.config.fields import NUMBER


def daemon_schema() -> dict[str, Any]:
    return _schema(Config, "age-dispatcher config")


def agent_schema(options: Mapping[str, type[BaseModel]]) -> dict[str, Any]:
    """`options`: each known backend's, by name. Any other backend may have any options."""
    schema = _schema(AgentConfig, "age-dispatcher agent config")
    cases = []
    for name, model in options.items():
        own = model.model_json_schema(schema_generator=_AsLoaded)
        schema["$defs"] |= own.pop("$defs", {})
        own["properties"]["name"] = {"const": name}
        cases.append({"if": {"properties": {"name": {"const": name}}, "required": ["name"]}, "then": own})
    backend = schema["properties"]["backend"]
    backend["anyOf"] = [backend["anyOf"][0] | {"allOf": cases}, {"type": "string"}]
    return schema


def _schema(model: type[BaseModel], title: str) -> dict[str, Any]:
    schema = model.model_json_schema(schema_generator=_AsLoaded)
    return {"$schema": _AsLoaded.schema_dialect, **schema, "title": title}


class _AsLoaded(GenerateJsonSchema):
    """An editor types a scalar by its looks and the loader by its field, so each allows the other's view."""

    def int_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().int_schema(schema), "type": ["integer", "string"], "pattern": f"^{NUMBER}$"}

    def float_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().float_schema(schema), "type": ["number", "string"], "pattern": f"^{NUMBER}$"}

    def bool_schema(self, schema: Any) -> JsonSchemaValue:
        return {"anyOf": [{"type": "boolean"}, {"enum": ["true", "false", "yes", "no", "on", "off"]}]}

    def str_schema(self, schema: Any) -> JsonSchemaValue:
        return {**super().str_schema(schema), "type": ["string", "number", "boolean"]}

    def dict_schema(self, schema: Any) -> JsonSchemaValue:
        return self._may_be_blank(super().dict_schema(schema))

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        return self._may_be_blank(super().model_schema(schema))

    def encode_default(self, dft: Any) -> Any:
        if isinstance(dft, BaseModel):
            return {}  # its keys show their own defaults
        return dft.get_secret_value() if isinstance(dft, SecretStr) else super().encode_default(dft)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    @staticmethod
    def _may_be_blank(schema: JsonSchemaValue) -> JsonSchemaValue:
        if schema.get("required") or schema.get("minProperties"):
            return schema
        return {**schema, "type": ["object", "null"]}
