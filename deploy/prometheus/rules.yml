# Each `job` is one daemon or one active/standby pair. Counters are summed over its daemons, and only
# the active one has the gauges. docs/how-to/monitoring.md gives each alert's remedy.

groups:
  - name: dispatcher-records
    rules:
      # The paper's objective.
      - record: job:dispatcher_weighted_age_slots:mean5m
        expr: |
          sum by (job) (rate(dispatcher_weighted_age_slots_total[5m]))
          / (sum by (job) (rate(dispatcher_slots_total[5m])) > 0)
      - record: job:dispatcher_slot_overruns:ratio5m
        expr: |
          sum by (job) (rate(dispatcher_slot_overruns_total[5m]))
          / (sum by (job) (rate(dispatcher_slots_total[5m])) > 0)
      - record: job_network:dispatcher_jobs_dropped:ratio5m
        expr: |
          sum by (job, network) (rate(dispatcher_jobs_dropped_total[5m]))
          / (sum by (job, network) (rate(dispatcher_jobs_dropped_total[5m]) + rate(dispatcher_jobs_accepted_total[5m])) > 0)
      - record: job_network:dispatcher_jobs_failed:ratio5m
        expr: |
          sum by (job, network) (rate(dispatcher_jobs_finished_total{state="failed"}[5m]))
          / (sum by (job, network) (rate(dispatcher_jobs_finished_total[5m])) > 0)
      # Seconds lost to resuming, for each second that a machine was busy.
      - record: job_network:dispatcher_work_lost:ratio5m
        expr: |
          sum by (job, network) (rate(dispatcher_work_lost_seconds_total{cause="preemption"}[5m]))
          / (max by (job, network) (avg_over_time(dispatcher_network_in_use[5m])) > 0)
      - record: job_network:dispatcher_completion_age_seconds:p99_5m
        expr: |
          histogram_quantile(0.99, sum by (job, network, le) (rate(dispatcher_completion_age_seconds_bucket[5m])))

  - name: dispatcher-alerts
    rules:
      - alert: DispatcherNoneActive
        expr: |
          group by (job) (up{job=~"dispatcher.*"}) unless group by (job) (dispatcher_leader == 1)
          or absent(up{job=~"dispatcher.*"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No daemon is active, so no job is accepted or started.
      - alert: DispatcherTwoActive
        expr: sum by (job) (dispatcher_leader) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: More than one daemon is active, so they don't share a store.
      - alert: DispatcherBrokerUnreachable
        expr: max by (job) (dispatcher_mqtt_connected) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon can't reach the MQTT broker.
      - alert: DispatcherStoreFailing
        expr: sum by (job) (rate(dispatcher_store_errors_total[1m])) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Writes to the store are failing, so new jobs are refused.
      - alert: DispatcherNetworkHasNoAgent
        expr: |
          max by (job, network) (dispatcher_network_capacity) == 0
          unless on (job) dispatcher_mqtt_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Network {{ $labels.network }} has no agent that takes jobs.
      - alert: DispatcherDown
        expr: up{job=~"dispatcher.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Prometheus can't scrape {{ $labels.instance }}.
      - alert: DispatcherReloadFailed
        expr: dispatcher_config_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config file and runs on the old one."
      # The reason is looked up for the annotation, since a label that changed would begin `for` again.
      - alert: DispatcherMachineMissing
        expr: min by (job, machine) (dispatcher_machine_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.machine }} is absent, or can't serve."
          description: >-
            {{ range printf "dispatcher_machine_info{job=%q, machine=%q}" $labels.job $labels.machine | query -}}
            {{ .Labels.reason }}{{ end }}
      - alert: DispatcherAgentsLost
        expr: sum by (job) (increase(dispatcher_agent_leases_expired_total[15m])) >= 3
        labels: {severity: warning}
        annotations:
          summary: Agents keep losing their leases.
      - alert: DispatcherAgentSetAside
        expr: max by (job, network) (dispatcher_agents{state="set_aside"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: An agent of {{ $labels.network }} fails job after job, and has been set aside.
      - alert: DispatcherJobOld
        expr: max by (job, network) (dispatcher_job_age_seconds) > 900
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A job in {{ $labels.network }} is over 15 minutes old.
      - alert: DispatcherDroppingRequests
        expr: job_network:dispatcher_jobs_dropped:ratio5m > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.network }} meet a full buffer."
      - alert: DispatcherJobsFailing
        expr: job_network:dispatcher_jobs_failed:ratio5m > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the jobs in {{ $labels.network }} fail."
      - alert: DispatcherPreemptionWasteful
        expr: job_network:dispatcher_work_lost:ratio5m > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the machine time in {{ $labels.network }} goes into resuming."
      # The window is shorter than `for`, so that one long prompt can't raise it.
      - alert: DispatcherEngineShortOfCache
        expr: |
          group by (job, network, agent, more_cache) (dispatcher_engine_info)
          * on (job, network, agent) group_left ()
          sum by (job, network, agent) (rate(dispatcher_engine_reread_seconds_total[10m])) > 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.agent }} spends {{ $value | humanizePercentage }} of its time reading prompts again."
          description: "{{ $labels.more_cache }}"
      - alert: DispatcherSlotsOverrun
        expr: job:dispatcher_slot_overruns:ratio5m > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The daemon misses {{ $value | humanizePercentage }} of its slots.
      - alert: DispatcherAtLimit
        expr: sum by (job) (rate(dispatcher_requests_refused_total{reason="limit_reached"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Requests are refused because one of the daemon's limits is reached.
