-- A store as format 3 wrote it. Every later release must open it whole; never regenerate it.
CREATE FUNCTION public.dispatcher_keep_outcome() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN RAISE 'a finished job never changes'; END $$;
CREATE TABLE public.dispatcher_jobs (
    serial bigint NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    "user" text NOT NULL COLLATE pg_catalog."C",
    network text NOT NULL COLLATE pg_catalog."C",
    submitted_at double precision NOT NULL,
    source text NOT NULL,
    deadline double precision,
    size_limit double precision,
    state text NOT NULL COLLATE pg_catalog."C",
    attempt bigint NOT NULL,
    failures bigint NOT NULL,
    preemptions bigint NOT NULL,
    processed double precision NOT NULL,
    agent text,
    started_at double precision,
    finished_at double precision,
    error text,
    history bytea NOT NULL,
    result bytea,
    payload bytea,
    usage bytea
)
WITH (autovacuum_vacuum_scale_factor='0.05');
ALTER TABLE public.dispatcher_jobs ALTER COLUMN serial ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.dispatcher_jobs_serial_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.dispatcher_meta (
    format integer NOT NULL,
    epoch bigint NOT NULL
);
CREATE TABLE public.dispatcher_notes (
    key text NOT NULL COLLATE pg_catalog."C",
    value bytea NOT NULL
);
CREATE TABLE public.dispatcher_outputs (
    job bigint NOT NULL,
    first_piece bigint NOT NULL,
    pieces bytea NOT NULL
);
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (1, 'chat', 'ops', 'chat', 1, 'http', NULL, NULL, 'preempted', 1, 0, 0, 0, NULL, NULL, NULL, NULL, '\x5b5d', NULL, '\x7b226d65737361676573223a5b7b22726f6c65223a2275736572222c22636f6e74656e74223a224869227d5d7d', '\x929bcb3ff8000000000000090002c0c0c2c0c3c0c0c0');
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (2, 'completion', 'ops', 'chat', 2, 'http', NULL, NULL, 'queued', 1, 0, 0, 0, NULL, NULL, NULL, NULL, '\x5b5d', NULL, '\x7b2270726f6d7074223a224f6e6365227d', NULL);
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (3, 'embedding', 'ops', 'chat', 3, 'http', NULL, NULL, 'queued', 1, 0, 0, 0, NULL, NULL, NULL, NULL, '\x5b5d', NULL, '\x7b22726f757465223a222f76312f656d62656464696e6773222c22626f6479223a7b22696e707574223a225c7530303030c3a9227d7d', NULL);
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (4, 'command', 'ops', 'chat', 4, 'http', NULL, NULL, 'queued', 1, 0, 0, 0, NULL, NULL, NULL, NULL, '\x5b5d', NULL, '\x7b22726f757465223a226e6f727468222c22626f6479223a2270617263656c227d', NULL);
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (5, 'huge', 'ops', 'chat', 5, 'http', NULL, NULL, 'queued', 1, 0, 0, 0, NULL, NULL, NULL, NULL, '\x5b5d', NULL, '\x7b2270726f6d7074223a5b2261222c2262222c2263222c2264222c2265225d2c226e223a323134373438333634372c226d61785f746f6b656e73223a323134373438333634377d', NULL);
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (6, 'done', 'ops', 'chat', 6, 'http', NULL, NULL, 'completed', 1, 0, 0, 0, NULL, NULL, 7, NULL, '\x5b5d', '\x7b7d', '\x7b22626f6479223a7b22696e707574223a2261227d2c22726f757465223a222f76312f656d62656464696e6773227d', '\x929bcb401a000000000000cd012ccc800704cd2000c3a4746f6f6cc2a463686174cb3fe000000000000099cd04b09201ceffffffffcd020040c3c3a3677075c3a66f6c6c616d61');
INSERT INTO public.dispatcher_meta VALUES (3, 1798708506771);
INSERT INTO public.dispatcher_notes VALUES ('agent/["edge","b00t"]', '\x5b5b2265646765222c2262303074225d2c2263686174222c342c31302e302c22677075225d');
INSERT INTO public.dispatcher_notes VALUES ('draining', '\x5b2265646765225d');
INSERT INTO public.dispatcher_notes VALUES ('clock', '\x5b392e302c392e305d');
INSERT INTO public.dispatcher_notes VALUES ('salted', '\x7b2274696e792e67677566223a39392e307d');
INSERT INTO public.dispatcher_outputs VALUES (1, 0, '\x92c4407b2274657874223a2248656c6c6f222c22696473223a5b375d2c2270726f6d70745f746f6b656e73223a392c226d6f64656c223a2274696e792e67677566227dc4207b2274657874223a22222c22726177223a22203c222c22696473223a5b385d7d');
SELECT pg_catalog.setval('public.dispatcher_jobs_serial_seq', 6, true);
ALTER TABLE ONLY public.dispatcher_jobs
    ADD CONSTRAINT dispatcher_jobs_id_key UNIQUE (id);
ALTER TABLE ONLY public.dispatcher_jobs
    ADD CONSTRAINT dispatcher_jobs_pkey PRIMARY KEY (serial);
ALTER TABLE ONLY public.dispatcher_notes
    ADD CONSTRAINT dispatcher_notes_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.dispatcher_outputs
    ADD CONSTRAINT dispatcher_outputs_pkey PRIMARY KEY (job, first_piece);
CREATE INDEX dispatcher_by_finish ON public.dispatcher_jobs USING btree (finished_at) WHERE (finished_at IS NOT NULL);
CREATE INDEX dispatcher_by_network ON public.dispatcher_jobs USING btree (state, network, submitted_at);
CREATE INDEX dispatcher_by_state ON public.dispatcher_jobs USING btree (state, submitted_at);
CREATE INDEX dispatcher_by_user ON public.dispatcher_jobs USING btree (state, "user", submitted_at, network);
CREATE TRIGGER dispatcher_keep_outcome BEFORE UPDATE ON public.dispatcher_jobs FOR EACH ROW WHEN ((old.state = ANY (ARRAY['completed'::text, 'failed'::text, 'cancelled'::text]))) EXECUTE FUNCTION public.dispatcher_keep_outcome();
ALTER TABLE ONLY public.dispatcher_outputs
    ADD CONSTRAINT dispatcher_outputs_job_fkey FOREIGN KEY (job) REFERENCES public.dispatcher_jobs(serial) ON DELETE CASCADE;
