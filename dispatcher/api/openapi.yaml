openapi: 3.1.0
info:
  title: age-dispatcher
  version: set when served
  description: |
    Submit jobs, generate text through the OpenAI API, and operate the daemon.

    If the config has `auth`, send `Authorization: Bearer KEY` or `x-api-key`. A `user` key sees its own jobs,
    a `monitor` key the metrics and the status, and an `operator` key everything. Without `auth`, everybody is an operator.

    Durations are in seconds. A request's body is read as JSON whatever its Content-Type says.
    Later versions may add fields to any response.
servers:
  - url: .
security:
  - key: []
  - {}
tags:
  - {name: jobs, description: Durable jobs with any JSON payload.}
  - {name: openai, description: "The model routes. `model` names the network, and the key names the user. OpenAI's are also served without `/v1`."}
  - {name: engines, description: "Ollama's and llama.cpp's own routes, for networks that have such an engine. Others answer 501."}
  - {name: refused, description: "These would change a machine that others use, and always answer 403."}
  - {name: operations, description: "Monitoring, reloading, restarting and draining."}
  - {name: machines, description: "Inviting, listing and removing machines."}
  - {name: users, description: "Users, their keys and their usage. Changes need an `operator` key or, with no keys, a caller on loopback."}
  - {name: joining, description: "A machine's own routes. It shows its token or credential, and needs no key."}
  - {name: public, description: These need no key.}

paths:
  /v1/jobs:
    post:
      operationId: submitJob
      tags: [jobs]
      summary: Submit a job
      description: The answer comes once the job is on disk. A repeated idempotency key returns the first job.
      parameters:
        - $ref: "#/components/parameters/wait"
        - name: Idempotency-Key
          in: header
          description: Takes the place of `idempotency_key` in the body.
          schema: {type: string, minLength: 1, maxLength: 256}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/JobRequest"}}}
      responses:
        "200":
          description: The job finished within `wait`.
          headers: &location
            Location: {required: true, description: The job's path., schema: {type: string}}
          content: &job
            application/json: {schema: {$ref: "#/components/schemas/Job"}}
        "202": {description: Accepted., headers: *location, content: *job}
        "400": &invalid {$ref: "#/components/responses/Invalid"}
        "404": &not-found {$ref: "#/components/responses/NotFound"}
        "409":
          description: The idempotency key was used for another network or payload.
          content: &error
            application/json: {schema: {$ref: "#/components/schemas/Error"}}
        "413": &too-large {$ref: "#/components/responses/TooLarge"}
        <<: &guarded
          "401": {$ref: "#/components/responses/Unauthenticated"}
          "403": {$ref: "#/components/responses/Forbidden"}
          "429": {$ref: "#/components/responses/TooMany"}
          "503": {$ref: "#/components/responses/Unavailable"}
    get:
      operationId: listJobs
      tags: [jobs]
      summary: Find open and finished jobs, newest first
      parameters:
        - {name: user, in: query, description: Only an operator may name another user., schema: {type: string}}
        - {name: network, in: query, schema: {type: string}}
        - name: state
          in: query
          explode: false
          schema: {type: array, items: {$ref: "#/components/schemas/State"}}
        - {name: since, in: query, description: "Submitted since then: how long ago, such as `2h`, or a date in ISO 8601. Its zone is UTC unless it has one.", schema: {type: string}}
        - {name: until, in: query, description: Submitted before then., schema: {type: string}}
        - {name: slower_than, in: query, description: "At least this age, such as `10s`. The slowest then come first.", schema: {type: string}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {name: cursor, in: query, description: The `next` of the page before., schema: {type: string}}
      responses:
        "200":
          description: One page. Results are left out.
          content:
            application/json:
              schema:
                type: object
                required: [jobs, next]
                properties:
                  jobs: {type: array, items: {$ref: "#/components/schemas/JobSummary"}}
                  next: {type: [string, "null"], description: Null on the last page.}
        "400": *invalid
        <<: *guarded

  /v1/jobs/{id}:
    parameters:
      - $ref: "#/components/parameters/id"
    get:
      operationId: getJob
      tags: [jobs]
      summary: Get a job and its result
      parameters:
        - $ref: "#/components/parameters/wait"
      responses:
        "200": {description: "The job, finished or not.", content: *job}
        "400": *invalid
        "404": *not-found
        <<: *guarded
    delete:
      operationId: cancelJob
      tags: [jobs]
      summary: Cancel a job
      responses:
        "200": {description: "The job with its outcome, which is an earlier one if it had finished.", content: *job}
        "404": *not-found
        <<: *guarded

  /v1/jobs/{id}/explain:
    get:
      operationId: explainJob
      tags: [jobs]
      summary: Say why a job is waiting, and where its time went
      parameters:
        - $ref: "#/components/parameters/id"
      responses:
        "200":
          description: The reason, and the job's history.
          content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}
        "404": *not-found
        <<: *guarded

  /v1/chat/completions:
    post:
      operationId: createChatCompletion
      tags: [openai]
      summary: Answer a chat
      description: &generation |
        Parameters that aren't listed go to the engine as they are. Closing the connection cancels the job.
        While the job waits, a stream is kept open with empty events, and a whole answer with leading
        newlines. A failure after that arrives as an `Error` in the body, although the status was 200.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ChatRequest"}}}
      responses:
        "200":
          description: The answer, or with `stream` its pieces.
          headers: &request-id
            X-Request-Id: {required: true, description: The job's id., schema: {type: string}}
          content:
            application/json: {schema: {$ref: "#/components/schemas/ChatCompletion"}}
            text/event-stream:
              schema:
                type: string
                description: Each `data:` line holds a `ChatCompletionChunk`, and the last one `[DONE]`.
        <<: [*guarded, &generation-failures {
          "400": *invalid,
          "404": *not-found,
          "409": {description: The job was cancelled., content: *error},
          "413": *too-large,
          "500": {description: A healthy engine failed on it twice., content: *error},
          "502": {description: The job failed on its machines., content: *error}
        }]

  /v1/completions:
    post:
      operationId: createCompletion
      tags: [openai]
      summary: Continue a prompt
      description: *generation
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/CompletionRequest"}}}
      responses:
        "200":
          description: The answer, or with `stream` its pieces.
          headers: *request-id
          content:
            application/json: {schema: {$ref: "#/components/schemas/Completion"}}
            text/event-stream:
              schema:
                type: string
                description: Each `data:` line holds a `Completion`, and the last one `[DONE]`.
        <<: [*guarded, *generation-failures]

  /v1/responses:
    post: &relayed
      operationId: createResponse
      tags: [openai]
      summary: Call the Responses API
      description: |
        The body goes to the engine's route of this name, and its answer comes back. Waiting and cancelling
        are as for a chat. An engine that lacks the route gives its own status.
      requestBody: &any-request
        required: true
        content: {application/json: {schema: {type: object}}}
      responses:
        "200": &engines-answer
          description: The engine's answer, or with `stream` its events.
          headers:
            X-Request-Id: {description: "The job's id. Counting tokens makes no job.", schema: {type: string}}
          content:
            application/json: {schema: {type: [object, array]}}
            text/event-stream: {schema: {type: string}}
        <<: [*guarded, *generation-failures]

  /v1/messages:
    post: &anthropic
      <<: *relayed
      operationId: createMessage
      summary: Call Anthropic's Messages API
      responses:
        "200": *engines-answer
        default:
          description: The statuses are those of a chat.
          content: {application/json: {schema: {$ref: "#/components/schemas/AnthropicError"}}}

  /v1/messages/count_tokens:
    post:
      <<: *anthropic
      operationId: countMessageTokens
      summary: Count a message's tokens

  /v1/embeddings: {post: {<<: *relayed, operationId: createEmbeddings, summary: Embed texts}}
  /v1/rerank: {post: {<<: *relayed, operationId: rerank, summary: Rank documents for a query}}
  /tokenize: {post: {<<: *relayed, operationId: tokenize, summary: Turn text into token ids}}
  /detokenize: {post: {<<: *relayed, operationId: detokenize, summary: Turn token ids into text}}
  /apply-template: {post: {<<: *relayed, operationId: applyTemplate, summary: Render a chat}}
  /v1/chat/completions/input_tokens: {post: {<<: *relayed, operationId: countChat, summary: Count a chat}}
  /v1/responses/input_tokens: {post: {<<: *relayed, operationId: countResponse, summary: Count an input}}
  /v1/chat/completions/batch: {post: {<<: *relayed, operationId: chatBatch, summary: Answer several chats}}
  /v1/reranking: {post: {<<: *relayed, operationId: reranking, summary: Rank documents}}
  /v2/rerank: {post: {<<: *relayed, operationId: rerankV2, summary: Rank documents}}
  /v2/embed: {post: {<<: *relayed, operationId: embedV2, summary: Embed texts}}
  /v1/score: {post: {<<: *relayed, operationId: score, summary: Score pairs of texts}}
  /generative_scoring: {post: {<<: *relayed, operationId: generativeScoring, summary: Score labels}}
  /v1/classify: {post: {<<: *relayed, operationId: classifyV1, summary: Classify texts}}
  /classify: {post: {<<: *relayed, operationId: classify, summary: Classify texts}}
  /pooling: {post: {<<: *relayed, operationId: pooling, summary: Pool hidden states}}
  /v1/images/generations: {post: {<<: *relayed, operationId: createImage, summary: Make an image}}

  /v1/audio/transcriptions:
    post: &media
      <<: *relayed
      operationId: createTranscription
      summary: Turn speech into text
      requestBody:
        required: true
        content: {multipart/form-data: {schema: {type: object}}, application/json: {schema: {type: object}}}
      responses:
        "200": {<<: *engines-answer, content: {application/json: {schema: {type: object}}, "*/*": {}}}
        <<: [*guarded, *generation-failures]
  /v1/audio/translations: {post: {<<: *media, operationId: createTranslation, summary: Translate speech}}
  /v1/audio/speech: {post: {<<: *media, operationId: createSpeech, summary: Turn text into speech}}
  /v1/images/edits: {post: {<<: *media, operationId: editImage, summary: Change an image}}
  /v1/images/variations: {post: {<<: *media, operationId: varyImage, summary: Vary an image}}

  /completion:
    post: &llama-cpp
      <<: *relayed
      operationId: llamaCppCompletion
      tags: [engines]
      summary: Continue a prompt on llama.cpp
      responses: &llama-cpp-responses
        "200": *engines-answer
        "501": {description: No engine of the network speaks this route., content: *error}
        <<: [*guarded, *generation-failures]

  /infill:
    post: {<<: *llama-cpp, operationId: llamaCppInfill, summary: Fill a gap in a text on llama.cpp}

  /embedding:
    post: {<<: *llama-cpp, operationId: llamaCppEmbedding, summary: Embed texts on llama.cpp}

  /props:
    get:
      operationId: llamaCppProperties
      tags: [engines]
      summary: Get the settings of one of a network's llama.cpp servers
      parameters:
        - {name: model, in: query, description: Needed where there is a choice., schema: {type: string}}
      responses: *llama-cpp-responses
    post: &refused
      operationId: llamaCppSetProperties
      tags: [refused]
      responses: *guarded

  /slots/{id}:
    post:
      <<: *refused
      operationId: llamaCppChangeSlot
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
  /lora-adapters: {post: {<<: *refused, operationId: llamaCppSetAdapters}}
  /models/load: {post: {<<: *refused, operationId: llamaCppLoad}}
  /models/unload: {post: {<<: *refused, operationId: llamaCppUnload}}

  /api/chat:
    post: &ollama
      <<: *relayed
      operationId: ollamaChat
      tags: [engines]
      summary: Answer a chat on Ollama
      responses: &ollama-responses
        "200":
          <<: *engines-answer
          content:
            application/json: {schema: {type: object}}
            application/x-ndjson: {schema: {type: string}}
        default: &ollama-error
          description: The statuses are those of a chat, and 501 where no engine is an Ollama.
          content: {application/json: {schema: {$ref: "#/components/schemas/OllamaError"}}}

  /api/generate: {post: {<<: *ollama, operationId: ollamaGenerate, summary: Answer a prompt on Ollama}}
  /api/embed: {post: {<<: *ollama, operationId: ollamaEmbed, summary: Embed texts on Ollama}}
  /api/embeddings: {post: {<<: *ollama, operationId: ollamaEmbeddings, summary: Embed one text on Ollama}}
  /api/show: {post: {<<: *ollama, operationId: ollamaShow, summary: Describe a model of Ollama's}}

  /api/tags:
    get: &ollama-listing
      operationId: ollamaList
      tags: [engines]
      summary: List the networks that the key may use and that an Ollama serves
      responses: *ollama-responses

  /api/ps: {get: {<<: *ollama-listing, operationId: ollamaLoaded, summary: List those that an Ollama has loaded}}
  /api/version: {get: {<<: *ollama-listing, operationId: ollamaVersion, summary: Get Ollama's version}}

  /api/pull:
    post: &ollama-refused
      operationId: ollamaPull
      tags: [refused]
      responses: {default: *ollama-error}
  /api/push: {post: {<<: *ollama-refused, operationId: ollamaPush}}
  /api/create: {post: {<<: *ollama-refused, operationId: ollamaCreate}}
  /api/copy: {post: {<<: *ollama-refused, operationId: ollamaCopy}}
  /api/delete: {delete: {<<: *ollama-refused, operationId: ollamaDelete}}
  /api/blobs/{digest}:
    post:
      <<: *ollama-refused
      operationId: ollamaUpload
      parameters: [{name: digest, in: path, required: true, schema: {type: string}}]

  /v1/models:
    get:
      operationId: listModels
      tags: [openai]
      summary: List the networks that the key may use
      responses:
        "200":
          description: One model for each network and each alias.
          content:
            application/json:
              schema:
                type: object
                required: [object, data]
                properties:
                  object: {const: list}
                  data: {type: array, items: {$ref: "#/components/schemas/Model"}}
        <<: *guarded

  /v1/models/{model}:
    get:
      operationId: getModel
      tags: [openai]
      summary: Get one network as a model
      parameters:
        - {name: model, in: path, required: true, description: It may hold slashes., schema: {type: string}}
      responses:
        "200":
          description: The model.
          content: {application/json: {schema: {$ref: "#/components/schemas/Model"}}}
        "404": *not-found
        <<: *guarded

  /v1/status:
    get:
      operationId: getStatus
      tags: [operations]
      summary: Get what the status page shows
      description: A `user` key gets the totals, but no other user's job or name.
      responses:
        "200":
          description: The system at this moment.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        <<: *guarded

  /v1/reload:
    post:
      operationId: reloadConfig
      tags: [operations]
      summary: Read the config file again
      description: Needs an `operator` key. Only the daemon that answers reloads; a standby can too.
      responses:
        "200":
          description: The new config is in force.
          content:
            application/json:
              schema: {type: object, required: [reloaded], properties: {reloaded: {const: true}}}
        "422": {description: "The file is bad, or the change needs a restart. The old config stays.", content: *error}
        <<: *guarded

  /v1/restart:
    post:
      operationId: restartDaemon
      tags: [operations]
      summary: Put a new process in the daemon's place
      description: >-
        Needs an `operator` key. The daemon runs its own command line again, with the code and config that are now
        installed. No request is refused and no answer is cut.
      responses:
        "200":
          description: The new process serves.
          content:
            application/json:
              schema:
                type: object
                required: [restarted, pid, version]
                properties: {restarted: {const: true}, pid: {type: integer}, version: {type: string}}
        "409": {description: "The daemon is already starting, restarting or stopping.", content: *error}
        "422": {description: The new process failed to start. The old one goes on., content: *error}
        <<: *guarded

  /v1/machines:
    get:
      operationId: listMachines
      tags: [machines]
      summary: List the machines, present or not
      description: Needs a `monitor` or `operator` key.
      responses:
        "200":
          description: The machines, by name.
          content:
            application/json:
              schema:
                type: object
                required: [machines]
                properties:
                  machines: {type: array, items: {$ref: "#/components/schemas/Machine"}}
        <<: *guarded
    post:
      operationId: inviteMachine
      tags: [machines]
      summary: Invite a machine
      description: Needs an `operator` key. With no keys, the caller must be on loopback and use no proxy.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name]
              additionalProperties: false
              properties:
                name: {type: string}
                models: {type: array, items: {type: string}, description: "The only models that it may serve. `*` matches any text."}
                expires_in: {type: number, exclusiveMinimum: 0, default: 3600, description: Seconds.}
                urls: {type: array, items: {type: string}, description: "Where the machine reaches the daemon, or each of a pair. Left out: a guess."}
                allow_plain_http: {type: boolean, default: false, description: "Permit an `http://` address beyond loopback."}
      responses:
        "201":
          description: The invitation. Its token is shown only here.
          content:
            application/json:
              schema:
                type: object
                required: [name, url, token, command, models, expires_at]
                properties:
                  name: {type: string}
                  url: {type: string}
                  token: {type: string}
                  command: {type: string, description: What to run on the machine.}
                  models: {type: array, items: {type: string}}
                  expires_at: {type: number, description: Unix time.}
        "400": {description: "A bad name or address, or plain HTTP that wasn't asked for.", content: *error}
        "409": {description: An agent that didn't join by a token has that name., content: *error}
        <<: *guarded

  /v1/machines/{name}:
    parameters:
      - {name: name, in: path, required: true, description: The machine's name., schema: {type: string}}
    delete:
      operationId: removeMachine
      tags: [machines]
      summary: Remove a machine, and cut it off at once
      description: Needs an `operator` key.
      responses:
        "200":
          description: It is forgotten, and its token or credential no longer counts.
          content:
            application/json:
              schema: {type: object, required: [name, removed], properties: {name: {type: string}, removed: {const: true}}}
        "404": *not-found
        "409": {description: "The config names it, or it is connected through the outside broker.", content: *error}
        <<: *guarded

  /v1/users:
    get:
      operationId: listUsers
      tags: [users]
      summary: List the users and their keys, the config's too
      responses:
        "200":
          description: The users, by name.
          content:
            application/json:
              schema:
                type: object
                required: [users, keys_required]
                properties:
                  users: {type: array, items: {$ref: "#/components/schemas/User"}}
                  keys_required: &keys-required {type: boolean, description: False while the daemon has no `auth`.}
        <<: *guarded
    post:
      operationId: addUser
      tags: [users]
      summary: Add a user
      requestBody:
        required: true
        content:
          application/json:
            schema:
              allOf: [{$ref: "#/components/schemas/UserSettings"}]
              required: [name]
              properties:
                name: {type: string}
                key:
                  type: [object, "null"]
                  description: Their first key. Null makes none.
                  properties: &new-key
                    label: {type: string}
                    expires_in: {type: [number, "null"], exclusiveMinimum: 0, description: Seconds.}
                    names_users: {type: boolean, default: false}
      responses:
        "201": &key-made
          description: The user, and the key, which is shown only here.
          content:
            application/json:
              schema:
                type: object
                required: [user, key, key_id, keys_required]
                properties:
                  user: {$ref: "#/components/schemas/User"}
                  key: {type: [string, "null"]}
                  key_id: {type: [string, "null"]}
                  keys_required: *keys-required
        "400": *invalid
        "409": {description: There is a user of that name., content: *error}
        <<: *guarded

  /v1/users/{name}:
    parameters:
      - {name: name, in: path, required: true, description: The user's name., schema: {type: string}}
    patch:
      operationId: changeUser
      tags: [users]
      summary: Change a user's role, weight or limits
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/UserSettings"}}}
      responses:
        "200":
          description: The user.
          content:
            application/json:
              schema: {type: object, required: [user], properties: {user: {$ref: "#/components/schemas/User"}}}
        "400": *invalid
        <<: [*guarded, &protected {
          "404": *not-found,
          "409": {description: "That is the config's to change, or would leave no lasting operator's key.", content: *error}
        }]
    delete:
      operationId: removeUser
      tags: [users]
      summary: Remove a user, and revoke their keys
      responses:
        "200":
          description: They are removed.
          content:
            application/json:
              schema: {type: object, required: [name, removed], properties: {name: {type: string}, removed: {const: true}}}
        <<: [*guarded, *protected]

  /v1/keys:
    post:
      operationId: addKey
      tags: [users]
      summary: Make one more key for a user
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [user], properties: {<<: *new-key, user: {type: string}}}
      responses: {"201": *key-made, "400": *invalid, "404": *not-found, <<: *guarded}

  /v1/keys/{id}:
    delete:
      operationId: revokeKey
      tags: [users]
      summary: Revoke a key, and end its open answers
      parameters: [{name: id, in: path, required: true, description: The key's id., schema: {type: string}}]
      responses:
        "200":
          description: It no longer counts.
          content:
            application/json:
              schema: {type: object, properties: {id: {type: string}, user: {type: string}, revoked: {const: true}}}
        <<: [*guarded, *protected]

  /v1/usage:
    get:
      operationId: getUsage
      tags: [users]
      summary: Sum the requests that have ended
      description: A `user` key gets only its user's.
      parameters:
        - {name: since, in: query, description: As for jobs., schema: {type: string, default: 7d}}
        - {name: by, in: query, explode: false, schema: {type: array, items: {enum: [day, user, key, model, machine]}, default: [user]}}
        - {name: user, in: query, schema: {type: string}}
        - {name: format, in: query, schema: {enum: [json, csv], default: json}}
      responses:
        "200":
          description: One row for each group, the most tokens first, or by day if that is the first group.
          content:
            text/csv: {schema: {type: string}}
            application/json:
              schema:
                type: object
                required: [since, columns, rows, more]
                properties:
                  since: {type: integer, description: "Unix time, rounded down to an hour or a day."}
                  columns: {type: array, items: {type: string}, description: "The groups, and then the sums. `key` brings `user` and `label`."}
                  rows: {type: array, maxItems: 10000, items: {type: object, description: It has each of the `columns`.}}
                  more: {type: boolean, description: Rows were left out.}
        "400": *invalid
        "413": {description: The CSV would have over 10000 rows., content: *error}
        <<: *guarded

  /v1/join/proof:
    post:
      operationId: proveDaemon
      tags: [joining]
      summary: Have the daemon prove that it knows a machine's secret, and name its certificate
      description: The manual's page on joining says how to make `id` and to check `proof`.
      security: []
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [id, nonce], properties: {id: {type: string}, nonce: {type: string, minLength: 16}}}
      responses:
        "200":
          description: The proof.
          content:
            application/json:
              schema: {type: object, required: [certificate, proof], properties: {certificate: {type: string}, proof: {type: string}}}
        <<: &joining
          "400": {description: The request is malformed., content: *error}
          "401": {description: "The secret is unknown, used or expired.", content: *error}
          "429": {description: Too many such secrets have come from this address., content: *error}
          "503": {description: This daemon isn't the active one., content: *error}

  /v1/join:
    post:
      operationId: joinMachine
      tags: [joining]
      summary: Swap an invitation's token for a credential
      security: []
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [token], properties: {token: {type: string}}}
      responses:
        "200":
          description: The machine's MQTT login and password.
          content:
            application/json:
              schema: {type: object, required: [name, credential], properties: {name: {type: string}, credential: {type: string}}}
        <<: *joining

  /mqtt:
    get:
      operationId: connectMachine
      tags: [joining]
      summary: MQTT 3.1.1 over WebSocket, for joined machines
      security: []
      responses:
        "101": {description: "A WebSocket, with the subprotocol `mqtt`. The credential goes in MQTT's CONNECT."}
        "400": {description: The request is no WebSocket handshake., content: *error}
        "503": {description: This daemon isn't the active one., content: *error}

  /v1/agents/{name}/drain:
    parameters:
      - {name: name, in: path, required: true, description: The agent's name., schema: {type: string}}
    put:
      operationId: drainAgent
      tags: [operations]
      summary: Take an agent out of service
      description: Needs an `operator` key. Repeat it until `jobs` is 0; the agent can then be stopped.
      responses: &drain-responses
        "200":
          description: The agent's new state.
          content:
            application/json:
              schema:
                type: object
                required: [name, draining, jobs]
                properties:
                  name: {type: string}
                  draining: {type: boolean}
                  jobs: {type: integer, description: Jobs that it still holds.}
        "404": *not-found
        <<: *guarded
    delete:
      operationId: undrainAgent
      tags: [operations]
      summary: Put an agent back in service
      description: Needs an `operator` key.
      responses: *drain-responses

  /metrics:
    get:
      operationId: getMetrics
      tags: [operations]
      summary: Get the Prometheus metrics
      description: Needs a `monitor` or `operator` key. A standby answers too.
      responses:
        "200":
          description: Prometheus's text format.
          content: {text/plain: {schema: {type: string}}}
        <<: *guarded

  /healthz:
    get:
      operationId: getHealth
      tags: [public]
      summary: Whether the process is alive
      security: []
      responses:
        "200":
          description: It is, whether active or a standby.
          content:
            application/json:
              schema: {type: object, required: [alive], properties: {alive: {const: true}}}

  /readyz:
    get:
      operationId: getReadiness
      tags: [public]
      summary: Whether this daemon is the active one and can take jobs
      security: []
      responses:
        "200":
          description: Send requests here.
          content: &readiness
            application/json:
              schema: {type: object, required: [ready], properties: {ready: {type: boolean}}}
        "503": {description: "It is starting, stopping or a standby, or its store is failing.", content: *readiness}

  /health:
    get: &engine-health
      operationId: getEngineStyleHealth
      tags: [public]
      summary: As `/readyz`, under the name that engines use
      security: []
      responses:
        "200":
          description: Send requests here.
          content: &health
            application/json:
              schema: {type: object, properties: {ready: {type: boolean}, status: {enum: [ok, unavailable]}}}
        "503": {description: Not ready., content: *health}
  /v1/health: {get: {<<: *engine-health, operationId: getEngineStyleHealthV1}}

  /:
    get:
      operationId: getPage
      tags: [public]
      summary: Get the status page
      security: []
      responses:
        "200":
          description: The page. It holds no data, and calls `/v1/status`.
          content: {text/html: {schema: {type: string}}}

  /page/{file}:
    get:
      operationId: getPageFile
      tags: [public]
      summary: Get one of the status page's files
      security: []
      parameters:
        - {name: file, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: A script or the style sheet.
          content: {text/javascript: {schema: {type: string}}, text/css: {schema: {type: string}}}
        "404": *not-found

  /openapi.json:
    get:
      operationId: getOpenApi
      tags: [public]
      summary: Get this document
      security: []
      responses:
        "200":
          description: This document.
          content: {application/json: {schema: {type: object}}}

components:
  securitySchemes:
    key: {type: http, scheme: bearer, description: A key from `dispatcher user` or `dispatcher key`.}

  parameters:
    id: {name: id, in: path, required: true, description: The job's id., schema: {type: string}}
    wait:
      name: wait
      in: query
      description: Wait up to this many seconds for the job to finish.
      schema: {type: number, minimum: 0, maximum: 3600, default: 0}

  responses:
    Invalid: {description: The request is malformed. The message says where., content: *error}
    Unauthenticated:
      description: The key is missing, unknown or expired.
      headers:
        WWW-Authenticate: {required: true, schema: {const: Bearer}}
      content: *error
    Forbidden:
      description: The key may not do this, the network doesn't admit the user, or another site's page sent it.
      content: *error
    NotFound: {description: "There is no such thing, or it is another user's.", content: *error}
    TooLarge: {description: The body is larger than `limits.body_bytes`., content: *error}
    TooMany:
      description: The user's buffer is full (`buffer_full`), their budget is spent (`over_budget`), or a limit is reached.
      headers: &retry-after
        Retry-After: {description: Seconds until it is worth trying again., schema: {type: integer, minimum: 1}}
      content: *error
    Unavailable:
      description: This daemon isn't the active one, its store is failing, it is at `limits.connections`, or no machine is healthy.
      headers: *retry-after
      content: *error

  schemas:
    Error:
      type: object
      required: [error]
      properties:
        error:
          type: object
          required: [message, type, param, code]
          properties:
            message: {type: string, description: For people. The wording may change.}
            type:
              enum: [invalid_request_error, authentication_error, permission_error, rate_limit_error, server_error]
            param: {type: "null"}
            code:
              type: string
              description: For programs. An engine that rejects a request may give a code of its own.
              examples:
                [invalid_request, unauthenticated, forbidden, unknown_user, unknown_network, not_found, conflict,
                 too_large, invalid_config, buffer_full, limit_reached, rate_limited, over_budget, unavailable, internal,
                 job_cancelled, job_failed, job_restarted, not_a_model, not_supported, model_changed,
                 context_length_exceeded]

    AnthropicError:
      type: object
      required: [type, error]
      properties:
        type: {const: error}
        error:
          type: object
          required: [type, message]
          properties: {type: {type: string}, message: {type: string}, code: {type: string}}

    OllamaError:
      type: object
      required: [error]
      properties: {error: {type: string}}

    State:
      type: string
      description: The last three are final.
      enum: [queued, running, preempted, completed, failed, cancelled]

    JobRequest:
      type: object
      required: [network]
      additionalProperties: false
      properties:
        network: {type: string, minLength: 1, maxLength: 128}
        user:
          type: [string, "null"]
          minLength: 1
          maxLength: 128
          description: Needed without `auth`. Otherwise it is the key's user, unless an operator names another.
        payload: {description: Any JSON. The agent's backend gives it its meaning.}
        deadline:
          type: [number, "null"]
          exclusiveMinimum: 0
          maximum: 1000000000
          description: The job fails if it hasn't finished after this many seconds.
        idempotency_key: {type: [string, "null"], minLength: 1, maxLength: 256}
      examples:
        - {user: support, network: chat, payload: hello}

    JobSummary:
      type: object
      required:
        [id, user, key, network, state, error, age, processed, preemptions, attempt, agent, submitted_at, started_at,
         finished_at, deadline_at, usage]
      properties:
        id: {type: string}
        user: {type: string}
        network: {type: string}
        state: {$ref: "#/components/schemas/State"}
        key: {type: [string, "null"], description: The id of the key that sent it.}
        error: {type: [string, "null"], description: Why it failed or was cancelled.}
        age: {type: number, description: "From submission until now, or until it finished."}
        processed: {type: number, description: "Service so far, as its agents report it."}
        preemptions: {type: integer}
        attempt: {type: integer, minimum: 1}
        agent: {type: [string, "null"], description: "Where it runs, or last ran."}
        submitted_at: {type: number, description: "Unix time, like the other three."}
        started_at: {type: [number, "null"]}
        finished_at: {type: [number, "null"]}
        deadline_at: {type: [number, "null"]}
        usage:
          type: [object, "null"]
          description: Of a generation, once its agent has counted something. What the engine didn't tell is null.
          required: [first_token_at, prompt_tokens, cached_tokens, output_tokens]
          properties:
            first_token_at: {type: [number, "null"], description: Unix time.}
            prompt_tokens: {type: [integer, "null"]}
            cached_tokens: {type: [integer, "null"], description: "Of the prompt. With keys, only the user's own."}
            output_tokens: {type: integer, description: It lags while the job runs.}

    Job:
      allOf:
        - $ref: "#/components/schemas/JobSummary"
      required: [result]
      properties:
        result: {description: "Any JSON, from the agent's backend. Null until there is one."}

    Explanation:
      type: object
      required: [job, reason, index, cutoff, ahead, limit, times, history]
      properties:
        job: {$ref: "#/components/schemas/JobSummary"}
        reason: {type: string, description: A sentence for people.}
        index: {type: [number, "null"]}
        cutoff: {type: [number, "null"], description: The lowest index among the running jobs that it could displace.}
        ahead: {type: [integer, "null"], description: Waiting jobs of its network that rank higher.}
        limit:
          type: [object, "null"]
          description: The capacity that is used up.
          required: [level, name, used, size]
          properties:
            level: {enum: [server, network, machines, agent]}
            name: {type: [string, "null"]}
            used: {type: integer}
            size: {type: integer}
        engine_cached_tokens: {type: [integer, "null"], description: "For an operator: the engine's own count."}
        times:
          type: array
          description: They add up to its age.
          items:
            type: object
            required: [phase, reason, seconds, text]
            properties:
              phase: {enum: [waiting, loading, reading, writing, running, paused, unrecorded]}
              reason: {type: [string, "null"], description: Why it waited., examples: [queue, backlog, no_machine, slots, room, swap, retry]}
              seconds: {type: number}
              text: {type: string, description: "For people, to follow the phase."}
        history:
          type: array
          description: Oldest first. A long history loses its middle.
          items:
            type: object
            required: [at, event, detail]
            properties:
              at: {type: number, description: Unix time.}
              event: {type: string}
              detail: {type: string}

    Generation:
      type: object
      required: [model]
      properties:
        model: {type: string, description: The network.}
        user: {type: [string, "null"], description: "The user, only without `auth`. Default: `anonymous`."}
        stream: {type: [boolean, "null"]}
        stream_options: {type: [object, "null"], properties: {include_usage: {type: boolean}}}
        max_tokens: &token-limit
          type: [integer, "null"]
          minimum: -1
          description: It holds across preemptions, and tells the scheduler the job's greatest size. -1 is no limit.
        max_completion_tokens: *token-limit
        n: {type: [integer, "null"], minimum: 1, description: "Above 1, the job runs without preemption."}
        stop:
          anyOf:
            - {type: [string, "null"], maxLength: 1024}
            - {type: array, maxItems: 64, items: {type: string, maxLength: 1024}}

    ChatRequest:
      allOf:
        - $ref: "#/components/schemas/Generation"
      required: [messages]
      properties:
        messages:
          type: array
          minItems: 1
          items:
            type: object
            required: [role]
            properties:
              role: {type: string}
              content: {type: [string, array, "null"], items: {type: object}}
      examples:
        - {model: chat, messages: [{role: user, content: Hello}], max_tokens: 64}

    CompletionRequest:
      allOf:
        - $ref: "#/components/schemas/Generation"
      required: [prompt]
      properties:
        prompt: {type: [string, array], minItems: 1, description: "Text, token ids, or a list of these."}
      examples:
        - {model: chat, prompt: Once upon a time, max_tokens: 64}

    Answer:
      type: object
      required: [id, created, model]
      properties:
        id: {type: string}
        created: {type: integer, description: "When it was submitted, in Unix time."}
        model: {type: string}
        system_fingerprint: {type: string}
        timings: {type: object, description: "llama.cpp's own."}
        usage:
          type: [object, "null"]
          description: In a stream, only the last chunk has it, and only with `include_usage`.
          required: [prompt_tokens, completion_tokens, total_tokens]
          properties:
            prompt_tokens: {type: integer}
            completion_tokens: {type: integer}
            total_tokens: {type: integer}
            prompt_tokens_details: {type: [object, "null"], description: "The engine's, such as `cached_tokens`."}

    Choice:
      type: object
      required: [index]
      properties:
        index: {type: integer}
        finish_reason: {type: [string, "null"], examples: [stop, length, tool_calls]}
        logprobs: {type: [object, "null"]}

    Message:
      type: object
      properties:
        role: {type: string}
        content: {type: [string, "null"]}
        reasoning_content: {type: [string, "null"]}
        reasoning: {type: [string, "null"], description: The same text under vLLM's name.}
        tool_calls: {type: [array, "null"], items: {type: object}}

    ChatCompletion:
      allOf:
        - $ref: "#/components/schemas/Answer"
      required: [object, choices, usage]
      properties:
        object: {const: chat.completion}
        choices:
          type: array
          items:
            allOf:
              - $ref: "#/components/schemas/Choice"
            required: [message]
            properties:
              message: {$ref: "#/components/schemas/Message"}

    ChatCompletionChunk:
      allOf:
        - $ref: "#/components/schemas/Answer"
      required: [object, choices]
      properties:
        object: {const: chat.completion.chunk}
        choices:
          type: array
          items:
            allOf:
              - $ref: "#/components/schemas/Choice"
            required: [delta]
            properties:
              delta: {$ref: "#/components/schemas/Message"}

    Completion:
      allOf:
        - $ref: "#/components/schemas/Answer"
      required: [object, choices]
      properties:
        object: {const: text_completion}
        choices:
          type: array
          items:
            allOf:
              - $ref: "#/components/schemas/Choice"
            required: [text]
            properties:
              text: {type: string}

    Model:
      type: object
      required: [id, object, created, owned_by]
      properties:
        id: {type: string, description: The network.}
        object: {const: model}
        created: {type: integer}
        owned_by: {type: string}
        max_model_len: &context {type: integer, description: "The largest context among its engines, if they tell."}
        context_length: *context
        max_input_tokens: *context

    UserSettings:
      type: object
      description: One that is left out stays as it is, and one that is null goes back to the config's.
      properties:
        role: &role {enum: [user, monitor, operator]}
        weight: {type: [number, "null"], description: For all models.}
        at_once: {type: [integer, "null"]}
        per_minute: {type: [integer, "null"]}
        daily_tokens: {type: [integer, "null"]}
        past_budget: {enum: [refuse, spare, null]}

    User:
      allOf: [{$ref: "#/components/schemas/UserSettings"}]
      required: [name, role, weight, at_once, per_minute, daily_tokens, past_budget, tokens_today, keys]
      properties:
        name: {type: string}
        tokens_today: {type: integer}
        keys:
          type: array
          items:
            type: object
            properties:
              id: {type: string}
              label: {type: string}
              source: {enum: [store, config]}
              role: *role
              names_users: {type: boolean}
              created_at: {type: [number, "null"], description: "Unix time, like the next two."}
              expires_at: {type: [number, "null"]}
              last_used_at: {type: [number, "null"]}

    Machine:
      type: object
      required: [name, source, state, reason, models, draining]
      properties:
        draining: {type: boolean}
        name: {type: string}
        source: {enum: [joined, config, broker], description: "It was invited, the config names it, or it came through the outside broker."}
        state: {enum: [serving, partial, unable, draining, absent, invited], description: "`partial`: some of its models can't be served."}
        reason: {type: [string, "null"], description: Why it isn't simply serving.}
        models: {type: array, items: {type: string}, description: "The networks that it serves, or last served."}
    Status:
      type: object
      required:
        [health, role, clock, slot, policy, user, mqtt_connected, capacity, running, waiting, own_waiting, oldest_waiting,
         weighted_age, lower_bound, networks, agents, machines, jobs, timeline, timeline_seconds, trend]
      properties:
        machines: {type: array, items: {$ref: "#/components/schemas/Machine"}, description: "At most 50, with those in trouble first."}
        machine_states: {type: object, description: How many machines are in each state.}
        health:
          type: object
          required: [state, cause, others, finished, failed]
          properties:
            state: {enum: [ok, degraded, down]}
            cause: {type: string, description: "The worst problem, for people."}
            others: {type: array, items: {type: string}}
            finished: {type: integer, description: "Of the last five minutes, but for those that were cancelled or refused for their own fault."}
            failed: {type: integer, description: Of those.}
        role: *role
        budget:
          type: [object, "null"]
          description: Of the `user`.
          properties: {daily_tokens: {type: [integer, "null"]}, past_budget: {type: string}, tokens_today: {type: integer}}
        usable_capacity: &usable {type: integer, description: "What the live machines can run at once, within `capacity`."}
        capacity_known: &known {type: boolean, description: False if an engine has yet to show its limit. It then counts for what it runs now.}
        clock: {type: number, description: The daemon's time. Those in `timeline` and `trend` are relative to it.}
        slot: {type: number}
        policy: {type: string}
        user: {type: [string, "null"], description: The only user whose jobs are shown. Null if all are.}
        mqtt_connected: {type: boolean}
        capacity: {type: integer}
        running: {type: integer, description: "Places in use, over all users."}
        waiting: {type: integer, description: "Queued and preempted jobs, over all users."}
        own_waiting: {type: integer, description: "Those of them that the caller may see, in `jobs` or not."}
        oldest_waiting: {type: [number, "null"], description: The greatest age among these.}
        weighted_age: {type: [number, "null"], description: "In slots: the mean of the last 60 points of `trend`."}
        lower_bound:
          type: [number, "null"]
          description: In the model, no policy has a lower weighted age. It is loose on small or lightly loaded systems.
        networks:
          type: array
          items:
            type: object
            required:
              [name, capacity, usable_capacity, running, waiting, first_token_p50, tokens_per_second, cache_hits]
            properties:
              name: {type: string}
              capacity: {type: integer}
              usable_capacity: *usable
              capacity_known: *known
              running: {type: integer}
              waiting: {type: integer}
              first_token_p50: {type: [number, "null"], description: "Seconds. This and the next two cover the last minute."}
              tokens_per_second: {type: [number, "null"], description: Written by all its engines.}
              cache_hits: {type: [number, "null"], description: The share of prompt tokens that engines had cached. Null for a user.}
        agents:
          type: array
          items:
            type: object
            required: [name, network, state, reason, draining, slots, running, jobs, machine, engine]
            properties:
              name: {type: string}
              network: {type: string}
              state: {enum: [live, draining, set_aside, unavailable, refused, offline]}
              reason: {type: [string, "null"], description: "Why it is unavailable, refused or offline."}
              draining: {type: boolean}
              slots: {type: integer}
              running: {type: integer}
              jobs: {type: integer, description: "Jobs that it holds, running or paused."}
              machine: {type: [string, "null"], description: Agents that name one machine share its slots.}
              engine:
                type: [object, "null"]
                description: Null unless it runs an LLM engine. For a user, so are its residents, its room in tokens, its rereading, its bets and its disk.
                required:
                  [model, context, price, read_tokens_per_second, write_tokens_per_second, kind, held, residents,
                   resident_tokens, room_slots, room_tokens, rereading, reread_seconds, bets, disk, advice]
                properties:
                  model: {type: string}
                  context: {type: [integer, "null"], description: The tokens of one request.}
                  price: {type: number, description: "Its jobs' weights times their expected final ages, summed."}
                  read_tokens_per_second: {type: [number, "null"], description: Null until it has been measured.}
                  write_tokens_per_second: {type: [number, "null"], description: "For one answer, beside its present jobs."}
                  kind: {type: string, description: "Such as llamacpp, vllm, sglang or ollama. Empty if its agent doesn't say."}
                  held: {type: integer, description: Calls that wait for room in its cache.}
                  residents: {type: [number, "null"], description: "Sessions in its cache, each counted by the chance that it returns soon."}
                  resident_tokens: {type: [number, "null"], description: "Their tokens, counted in the same way."}
                  room_slots: {type: [integer, "null"], description: Null unless it keeps one conversation in each slot.}
                  room_tokens: {type: [number, "null"], description: "Beyond any such slots. Null until it has told or shown a limit."}
                  rereading: {type: [number, "null"], description: The share of about the last ten minutes that it spent reading prompts again.}
                  at_once: {type: [integer, "null"], description: The requests that it runs together. Null until it has told or shown a limit.}
                  reread_seconds: {type: [number, "null"], description: "All such time, since its agent or this daemon started."}
                  bets:
                    type: [object, "null"]
                    description: >-
                      The account of each kind of bet that the plan has made here: hold, slot, overtake, pause, move, unloaded or save.
                      Amounts are in weighted seconds squared, since its agent or this daemon started.
                    additionalProperties:
                      type: object
                      required: [cost, saved, stopped]
                      properties:
                        cost: {type: number}
                        saved: {type: number}
                        stopped: {type: boolean, description: "It has been losing, and isn't made for now."}
                  disk:
                    type: [object, "null"]
                    description: Null unless it can save sessions. The totals are since its agent or this daemon started.
                    required: [saves, restores, failures, bytes_written, bytes_read, spared_tokens, spared_seconds, files, bytes_kept, trouble]
                    properties:
                      saves: {type: integer}
                      restores: {type: integer}
                      failures: {type: integer, description: "Of saves, restores and emptyings of files."}
                      bytes_written: {type: integer}
                      bytes_read: {type: integer}
                      spared_tokens: {type: number, description: "Of prompts, by the engine's own counts after restores."}
                      spared_seconds: {type: number}
                      files: {type: integer, description: Those that it has written and that hold a session now.}
                      bytes_kept: {type: integer}
                      trouble: {type: [string, "null"], description: Why it saves nothing just now.}
                  advice: {type: [string, "null"], description: How to give it more cache. Null unless `rereading` is high.}
        jobs:
          type: array
          description: The 50 running jobs with the highest index, then the 50 such waiting ones.
          maxItems: 100
          items:
            type: object
            required: [id, user, network, state, agent, weight, age, processed, preemptions, index]
            properties:
              id: {type: string}
              user: {type: string}
              network: {type: string}
              state: {$ref: "#/components/schemas/State"}
              agent: {type: [string, "null"]}
              weight: {type: number}
              age: {type: number}
              processed: {type: number, description: "Service so far, counting the slots since its agent last reported."}
              preemptions: {type: integer}
              index: {type: [number, "null"], description: Null if it is infinite.}
        timeline:
          type: array
          description: Each entry is one stretch of a job on a machine.
          items:
            type: object
            required: [job, user, network, agent, start, end, cause]
            properties:
              number: {type: integer, description: It tells this stretch from the others.}
              job: {type: [string, "null"], description: "This and `user` are null in others' stretches, for a user."}
              user: {type: [string, "null"]}
              network: {type: string}
              agent: {type: string}
              start: {type: number}
              end: {type: [number, "null"], description: Null while it runs.}
              cause: {enum: [preempted, lost, completed, failed, cancelled, null], description: Why it ended.}
        timeline_seconds: {type: number, description: How far back `timeline` is complete.}
        trend:
          type: array
          description: "Pairs of a time and the weighted age, about one a second."
          items: {type: array, items: {type: number}, minItems: 2, maxItems: 2}
