# The logs that are known by their content. The first that matches is taken, and `Format` in formats.py says
# what each key means. A new one also gets a row in docs/how-to/traces.md.

the daemon's history:
  marks: submitted_at+processed_seconds
  names: {time: submitted_at, duration: processed_seconds, first_token: first_token_at, machine: machine,
    weight: weight, parallel: parallel, block_tokens: block_tokens, preemptions: preemptions,
    cached_tokens: cached_tokens, capacity: capacity, machine_slots: machine_slots,
    machine_memory: machine_memory, machine_slotted: machine_slotted}

Qwen-Bailian:
  marks: timestamp+input_length+output_length+chat_id+parent_chat_id
  units: {time: s}
  block_tokens: 16
  chained: false

Mooncake's columns: {marks: timestamp+input_length+output_length, units: {time: ms}}

aiperf:
  marks: metadata.request_start_ns request_latency.avg
  names:
    time: metadata.request_start_ns
    output: metrics.output_sequence_length.value metrics.output_token_count.value
    duration: metrics.request_latency.value
    input: metrics.input_sequence_length.value metrics.error_isl.value
    finished: ""
    state: metadata.was_cancelled
    error: error.type error.message error.code error
  units: {duration: ms}
  cut_short: {state: true$}
  advice: Of aiperf's files, only profile_export.jsonl lists the requests with their sizes

vllm bench:
  marks: output_lens num_prompts+total_input_tokens
  names: {time: start_times, date: "", output: output_lens, duration: latencies, input: input_lens, error: errors}
  units: {time: s, duration: s}
  left_out: [{what: requests that failed before they were sent, role: time, says: 0\.0$, cut_short: true}]
  advice: Run `vllm bench serve` with --save-result --save-detailed, in a version that saves start_times

LiteLLM:
  marks: startTime+spend startTime+call_type startTime+completionStartTime startTime+model_group
  names: {time: startTime, user: "* end_user", network: "* model_group", cache_hit: cache_hit}
  blanks: [\N, "NULL"]
  left_out:
    - {what: answers from LiteLLM's own cache (--column cache_hit= keeps them), role: cache_hit, says: t$|true$}

Envoy:
  marks: response_flags upstream_cluster upstream_service_time response_code+upstream_host
    response_code+authority response_code+bytes_received response_code+start_time+protocol
  names: {time: start_time *, duration: duration *, state: response_code *, error: response_flags,
    path: path x-envoy-origin-path}
  units: {duration: ms}
  blanks: ["-"]
  # Its other response flags mean that the answer was cut off.
  cut_short: {state: '0$|[45]\d\d', error: '(?!(di|rfcf|,)*$)'}
  left_out:
    - &probes
      what: health checks and scrapes (--column path= keeps them)
      role: path
      says: 'options |(get |head )?(/[\w.-]+)*?/(health\w*(/\w+)?|readyz?|livez|ping|metrics|v1/models|favicon\.ico)/?([? ]|$)'
  advice: Add %START_TIME% and %DURATION% to Envoy's json_format

nginx:
  marks: upstream_response_time time_local time_iso8601 msec
  names:
    latency: request_time
    time: msec time_iso8601 time_local timestamp time datetime ts *
    duration: upstream_response_time upstream_time request_time *
    user: "* remote_user"
    path: request request_uri uri path
  units: {duration: s}
  blanks: ["-"]
  left_out:
    - *probes
    - {what: requests that nginx answered itself, role: duration, says: $, also: {output: $}, cut_short: false}
  advice: Add $msec and $request_time to nginx's log_format

Slurm's sacct:
  marks: Submit+Elapsed Submit+ElapsedRaw JobIDRaw JobID+time.submission JobID+ExitCode+AllocCPUS
    JobID+Submit+End JobID+Start+Elapsed JobID+Start+End+State JobID+Partition+Elapsed
  names: {time: Submit time.submission Eligible Start, duration: Elapsed ElapsedRaw time.elapsed,
    started: "* time.start", state: State state.current, user: User UID, job: JobID JobIDRaw}
  units: {duration: s}
  blanks: [Unknown, None]
  cut_short: {state: '(?!(\[")?(complet|cd$|cg$|$))'}
  left_out:
    - {what: job steps, role: job, says: .*\.}
    - {what: job steps, role: user, says: $, also: {job: $|.*\+$}}  # where sacct cut the id short
    - {what: jobs that never started, role: started, says: 0$}  # as --json spells it
  advice: Run sacct with --format=JobID,User,Submit,Elapsed,State

Ollama:
  sign: '\[GIN\] \d.*\s"/'
  line: '\[GIN\] (?P<ended>\S+ - \S+) \| *(?P<status>\d+) *\| *(?P<latency>\S+) *\| *(?P<address>\S*) *\| *(?P<request>\w+ +"/.*")'
  names: {time: ended, latency: latency, duration: latency, path: request}
  left_out:
    - what: requests that run no model (--column path= keeps them)
      role: path
      says: '(?!post +"/(api/(chat|generate|embed\w*)|v1/(chat/completions|completions|embeddings|responses|messages|audio/\w+|images/\w+))["?])'

an access log in plain text:
  sign: '\[[^\]]*\d\d:\d\d:\d\d[^\]]*\] "[A-Z]+ \S+ HTTP/'
  advice: Have the proxy write JSON, with nginx's `log_format NAME escape=json` or Envoy's `json_format`

a Git LFS pointer, not the trace itself: {sign: ^version https://git-lfs, advice: Fetch that with `git lfs pull`}
