-- A store as format 1 wrote it. Every later release must open it whole; never regenerate it.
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
    payload bytea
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
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (1, 'idé\u0000\u005c', 'é\u0000\u005c', 'é\u0000\u005c', 1700000000.1234567, 'openai', 2000000000, 2.5, 'preempted', 9007199254740992, 2147483648, 3, 0.30000000000000004, 'é\u0000\u005c', 7, 0, 'é\u0000\u005c', '\x5b5b302e373939393939393939393939393939392c22717565756564222c22c3a95c75303030305c5c225d2c5b316532312c22c3a95c75303030305c5c222c22225d5d', '\x', '\x000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f202122232425262728292a2b2c2d2e2f303132333435363738393a3b3c3d3e3f404142434445464748494a4b4c4d4e4f505152535455565758595a5b5c5d5e5f606162636465666768696a6b6c6d6e6f707172737475767778797a7b7c7d7e7f808182838485868788898a8b8c8d8e8f909192939495969798999a9b9c9d9e9fa0a1a2a3a4a5a6a7a8a9aaabacadaeafb0b1b2b3b4b5b6b7b8b9babbbcbdbebfc0c1c2c3c4c5c6c7c8c9cacbcccdcecfd0d1d2d3d4d5d6d7d8d9dadbdcdddedfe0e1e2e3e4e5e6e7e8e9eaebecedeeeff0f1f2f3f4f5f6f7f8f9fafbfcfdfeff');
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (2, 'plain', 'ops', 'chat', 2000000000, 'http', NULL, NULL, 'queued', 1, 0, 0, 0, NULL, NULL, NULL, NULL, '\x5b5d', NULL, '\x7b7d');
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (3, 'done', 'ops', 'chat', 1, 'http', NULL, NULL, 'completed', 1, 0, 0, 0, NULL, NULL, 2, NULL, '\x5b5d', '\x31', '\x7b7d');
INSERT INTO public.dispatcher_meta VALUES (1, 1797731968066);
INSERT INTO public.dispatcher_notes VALUES ('learned', '\x0001');
INSERT INTO public.dispatcher_outputs VALUES (1, 0, '\x93c400c403226122c402000a');
INSERT INTO public.dispatcher_outputs VALUES (3, 0, '\x91c40131');
INSERT INTO public.dispatcher_outputs VALUES (3, 1, '\x91c40132');
SELECT pg_catalog.setval('public.dispatcher_jobs_serial_seq', 4, true);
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
