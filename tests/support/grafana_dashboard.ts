// The types that the dashboard is checked against. The test appends it as a literal, so that
// tsc reports unknown keys as well as wrong types.

import type { Dashboard, DataQuery, FieldConfig, FieldConfigSource, Panel, RowPanel } from "@grafana/schema";
import type * as Stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as Series from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

// JSON has an enum's values, not its members.
type Json<T> = T extends string ? `${T}` : T extends object ? { [Key in keyof T]: Json<T[Key]> } : T;

type Query = DataQuery & { expr: string; legendFormat: string; instant?: boolean };

type Typed<Type, Options, Custom> = Omit<Panel, "type" | "options" | "fieldConfig" | "targets"> & {
  type: Type;
  options: Options;
  fieldConfig: Omit<FieldConfigSource, "defaults"> & { defaults: Omit<FieldConfig, "custom"> & { custom?: Custom } };
  targets: Query[];
};

type Panels = RowPanel | Typed<"stat", Stat.Options, never> | Typed<"timeseries", Series.Options, Series.FieldConfig>;

export type Checked = Json<Omit<Dashboard, "panels"> & { panels: Panels[] }>;
