# promtool test rules rules.test.yml

rule_files: [rules.yml]
evaluation_interval: 30s

tests:
  - name: a healthy pair raises no alert, even as it fails over
    interval: 30s
    input_series:
      - {series: 'up{job="dispatcher", instance="a"}', values: 1x39 0 0 1x40}
      - {series: 'up{job="dispatcher", instance="b"}', values: 1x81}
      - {series: 'up{job="other", instance="c"}', values: 0x81}
      - {series: 'dispatcher_leader{job="dispatcher", instance="a"}', values: 1x39 stale _ 0x40}
      - {series: 'dispatcher_leader{job="dispatcher", instance="b"}', values: 0x40 1x40}
      - {series: 'dispatcher_slots_total{job="dispatcher", instance="a"}', values: 0+256x39 stale _ 0x40}
      - {series: 'dispatcher_slots_total{job="dispatcher", instance="b"}', values: 0x40 256+256x40}
      - {series: 'dispatcher_weighted_age_slots_total{job="dispatcher", instance="a"}', values: 0+16384x39 stale _ 0x40}
      - {series: 'dispatcher_weighted_age_slots_total{job="dispatcher", instance="b"}', values: 0x40 16384+16384x40}
      - {series: 'dispatcher_slot_overruns_total{job="dispatcher", instance="a"}', values: 0+1x39 stale}
      - {series: 'dispatcher_config_reload_ok{job="dispatcher", instance="b"}', values: 1x81}
      - {series: 'dispatcher_mqtt_connected{job="dispatcher", instance="b"}', values: _x41 0 1x39}
      - {series: 'dispatcher_store_errors_total{job="dispatcher", instance="b"}', values: 0x40 1x40}
      - {series: 'dispatcher_agent_leases_expired_total{job="dispatcher", instance="b"}', values: 0x40 1x40}
      - {series: 'dispatcher_network_capacity{job="dispatcher", instance="b", network="chat"}', values: _x41 0 2x39}
      - {series: 'dispatcher_job_age_seconds{job="dispatcher", instance="b", network="chat", user="ci"}', values: _x41 60x40}
      - {series: 'dispatcher_jobs_accepted_total{job="dispatcher", instance="b", network="chat"}', values: 0+90x81}
      - {series: 'dispatcher_jobs_dropped_total{job="dispatcher", instance="b", network="chat"}', values: 0+10x81}
      - {series: 'dispatcher_requests_refused_total{job="dispatcher", instance="b", reason="buffer_full"}', values: 0+10x81}
    promql_expr_test:
      - expr: max_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 40m
        exp_samples: []
      - expr: min_over_time(job:dispatcher_weighted_age_slots:mean5m[1h])
        eval_time: 40m
        exp_samples: [{labels: '{job="dispatcher"}', value: 64}]
      - expr: max_over_time(job:dispatcher_weighted_age_slots:mean5m[1h])
        eval_time: 40m
        exp_samples: [{labels: '{job="dispatcher"}', value: 64}]

  - name: the active daemon is down and the standby doesn't take over, while another fleet is well
    interval: 30s
    input_series:
      - {series: 'up{job="dispatcher", instance="a"}', values: 0x10}
      - {series: 'up{job="dispatcher", instance="b"}', values: 1x10}
      - {series: 'dispatcher_leader{job="dispatcher", instance="b"}', values: 0x10}
      - {series: 'up{job="dispatcher-west", instance="c"}', values: 1x10}
      - {series: 'dispatcher_leader{job="dispatcher-west", instance="c"}', values: 1x10}
    alert_rule_test:
      - alertname: DispatcherNoneActive
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: dispatcher, severity: critical}
            exp_annotations: &none-active {summary: "No daemon is active, so no job is accepted or started."}
      - alertname: DispatcherDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: dispatcher, instance: a, severity: warning}
            exp_annotations: {summary: Prometheus can't scrape a.}

  - name: service discovery finds no daemon at all
    interval: 30s
    input_series:
      - {series: 'up{job="other", instance="c"}', values: 1x10}
    alert_rule_test:
      - alertname: DispatcherNoneActive
        eval_time: 3m
        exp_alerts: [{exp_labels: {severity: critical}, exp_annotations: *none-active}]

  - name: a lost broker is one alert, not one for each network
    interval: 30s
    input_series:
      - {series: 'dispatcher_mqtt_connected{job="dispatcher", instance="a"}', values: 0x10 1x10}
      - {series: 'dispatcher_network_capacity{job="dispatcher", instance="a", network="chat"}', values: 0x21}
      - {series: 'dispatcher_network_capacity{job="dispatcher", instance="a", network="code"}', values: 0x10 1x10}
    alert_rule_test:
      - alertname: DispatcherBrokerUnreachable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: dispatcher, severity: critical}
            exp_annotations: {summary: The daemon can't reach the MQTT broker.}
      - {alertname: DispatcherNetworkHasNoAgent, eval_time: 4m, exp_alerts: []}
      - alertname: DispatcherNetworkHasNoAgent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: dispatcher, network: chat, severity: critical}
            exp_annotations: {summary: Network chat has no agent that takes jobs.}

  - name: daemons in trouble
    interval: 30s
    input_series:
      - {series: 'dispatcher_leader{job="dispatcher", instance="a"}', values: 1x40}
      - {series: 'dispatcher_leader{job="dispatcher", instance="b"}', values: 1x40}
      - {series: 'dispatcher_store_errors_total{job="dispatcher", instance="a"}', values: 0+5x40}
      - {series: 'dispatcher_config_reload_ok{job="dispatcher", instance="b"}', values: 0x40}
      - {series: 'dispatcher_agent_leases_expired_total{job="dispatcher", instance="a"}', values: 0x20 1 2 3x18}
      - {series: 'dispatcher_slots_total{job="dispatcher", instance="a"}', values: 0+300x40}
      - {series: 'dispatcher_slot_overruns_total{job="dispatcher", instance="a"}', values: 0+15x40}
      - {series: 'dispatcher_requests_refused_total{job="dispatcher", instance="a", reason="limit_reached"}', values: 0+1x40}
    alert_rule_test:
      - alertname: DispatcherTwoActive
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: dispatcher, severity: critical}
            exp_annotations: {summary: "More than one daemon is active, so they don't share a store."}
      - alertname: DispatcherStoreFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: dispatcher, severity: critical}
            exp_annotations: {summary: "Writes to the store are failing, so new jobs are refused."}
      - alertname: DispatcherReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: dispatcher, instance: b, severity: warning}
            exp_annotations: {summary: b refused its config file and runs on the old one.}
      - alertname: DispatcherAgentsLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: dispatcher, severity: warning}
            exp_annotations: {summary: Agents keep losing their leases.}
      - alertname: DispatcherSlotsOverrun
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: dispatcher, severity: warning}
            exp_annotations: {summary: The daemon misses 5% of its slots.}
      - alertname: DispatcherAtLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: dispatcher, severity: warning}
            exp_annotations: {summary: Requests are refused because one of the daemon's limits is reached.}

  - name: an overloaded network, beside an idle one
    interval: 30s
    input_series:
      - {series: 'dispatcher_job_age_seconds{job="dispatcher", network="chat", user="ci"}', values: 0+30x40}
      - {series: 'dispatcher_jobs_accepted_total{job="dispatcher", network="chat"}', values: 0+60x40}
      - {series: 'dispatcher_jobs_dropped_total{job="dispatcher", network="chat"}', values: 0+40x40}
      - {series: 'dispatcher_jobs_finished_total{job="dispatcher", network="chat", state="completed"}', values: 0+54x40}
      - {series: 'dispatcher_jobs_finished_total{job="dispatcher", network="chat", state="failed"}', values: 0+6x40}
      - {series: 'dispatcher_work_lost_seconds_total{job="dispatcher", network="chat", cause="preemption"}', values: 0+18x40}
      - {series: 'dispatcher_network_in_use{job="dispatcher", network="chat"}', values: 2x40}
      - {series: 'dispatcher_completion_age_seconds_bucket{job="dispatcher", network="chat", le="100"}', values: 0+54x40}
      - {series: 'dispatcher_completion_age_seconds_bucket{job="dispatcher", network="chat", le="+Inf"}', values: 0+54x40}
      - {series: 'dispatcher_jobs_accepted_total{job="dispatcher", network="idle"}', values: 0x40}
      - {series: 'dispatcher_jobs_dropped_total{job="dispatcher", network="idle"}', values: 0x40}
    promql_expr_test:
      - expr: round(job_network:dispatcher_completion_age_seconds:p99_5m)
        eval_time: 20m
        exp_samples: [{labels: '{job="dispatcher", network="chat"}', value: 99}]
      - expr: job_network:dispatcher_jobs_dropped:ratio5m{network="idle"}
        eval_time: 20m
        exp_samples: []
    alert_rule_test:
      - {alertname: DispatcherJobOld, eval_time: 15m, exp_alerts: []}
      - alertname: DispatcherJobOld
        eval_time: 20m
        exp_alerts:
          - exp_labels: &chat {job: dispatcher, network: chat, severity: warning}
            exp_annotations: {summary: A job in chat is over 15 minutes old.}
      - alertname: DispatcherDroppingRequests
        eval_time: 20m
        exp_alerts: [{exp_labels: *chat, exp_annotations: {summary: 40% of the requests to chat meet a full buffer.}}]
      - alertname: DispatcherJobsFailing
        eval_time: 20m
        exp_alerts: [{exp_labels: *chat, exp_annotations: {summary: 10% of the jobs in chat fail.}}]
      - alertname: DispatcherPreemptionWasteful
        eval_time: 20m
        exp_alerts: [{exp_labels: *chat, exp_annotations: {summary: 30% of the machine time in chat goes into resuming.}}]

  - name: one agent stays set aside, and another only for a moment
    interval: 30s
    input_series:
      - {series: 'dispatcher_agents{job="dispatcher", network="chat", state="set_aside"}', values: 0 1x10}
      - {series: 'dispatcher_agents{job="dispatcher", network="code", state="set_aside"}', values: 0x7 1 1 0}
    alert_rule_test:
      - alertname: DispatcherAgentSetAside
        eval_time: 4m30s
        exp_alerts:
          - exp_labels: {job: dispatcher, network: chat, severity: warning}
            exp_annotations: {summary: "An agent of chat fails job after job, and has been set aside."}

  - name: one engine is short of cache across a restart, one has enough, and one reads a long prompt again once
    interval: 30s
    input_series:
      - {series: 'dispatcher_engine_reread_seconds_total{job="dispatcher", network="chat", agent="short"}', values: 0+9x20 9+9x40}
      - {series: 'dispatcher_engine_reread_seconds_total{job="dispatcher", network="chat", agent="enough"}', values: 0+3x60}
      - {series: 'dispatcher_engine_reread_seconds_total{job="dispatcher", network="chat", agent="once"}', values: 0x10 400x50}
      - {series: 'dispatcher_engine_info{job="dispatcher", network="chat", agent="short", kind="a", more_cache="Raise A."}', values: 1x60}
      - {series: 'dispatcher_engine_info{job="dispatcher", network="chat", agent="enough", kind="b", more_cache="Raise B."}', values: 1x60}
      - {series: 'dispatcher_engine_info{job="dispatcher", network="chat", agent="once", kind="b", more_cache="Raise B."}', values: 1x60}
    promql_expr_test:
      - expr: count by (agent) (max_over_time(ALERTS{alertname="DispatcherEngineShortOfCache", alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{agent="short"}', value: 1}]
    alert_rule_test:
      - {alertname: DispatcherEngineShortOfCache, eval_time: 15m, exp_alerts: []}
      - alertname: DispatcherEngineShortOfCache
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: dispatcher, network: chat, agent: short, more_cache: Raise A., severity: warning}
            exp_annotations: {summary: short spends 30% of its time reading prompts again., description: Raise A.}

  - name: a machine stays away while its reason changes, and another only restarts
    interval: 30s
    input_series:
      - {series: 'dispatcher_machine_up{job="dispatcher", machine="gpu-1"}', values: 1 0x9}
      - {series: 'dispatcher_machine_info{job="dispatcher", machine="gpu-1", reason="its engine is down"}', values: _ 1 1 1 stale}
      - {series: 'dispatcher_machine_info{job="dispatcher", machine="gpu-1", reason="it stopped answering"}', values: _x4 1x6}
      - {series: 'dispatcher_machine_up{job="dispatcher", machine="gpu-2"}', values: 1x3 0 0 0 1x3}
    alert_rule_test:
      - alertname: DispatcherMachineMissing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: dispatcher, machine: gpu-1, severity: warning}
            exp_annotations: {summary: "gpu-1 is absent, or can't serve.", description: it stopped answering}
