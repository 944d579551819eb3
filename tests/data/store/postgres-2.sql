-- A store as format 2 wrote it. Every later release must open it whole; never regenerate it.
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
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (1, 'open', 'ops', 'chat', 1, 'http', NULL, NULL, 'preempted', 1, 0, 0, 0, NULL, NULL, NULL, NULL, '\x5b5d', NULL, '\x7b7d', '\x9296cb3ff8000000000000c0c001c0c0c0');
INSERT INTO public.dispatcher_jobs OVERRIDING SYSTEM VALUE VALUES (2, 'done', 'ops', 'chat', 1, 'http', NULL, NULL, 'completed', 1, 0, 0, 0, NULL, NULL, 2, NULL, '\x5b5d', '\x31', '\x7b7d', '\x9296cb3ff8000000000000cd012ccc800704cd200097cd04b09201ceffffffffcd020040c3c3a3677075');
INSERT INTO public.dispatcher_meta VALUES (2, 1798108372423);
INSERT INTO public.dispatcher_notes VALUES ('learned', '\x0001');
INSERT INTO public.dispatcher_outputs VALUES (1, 0, '\x91c403226122');
SELECT pg_catalog.setval('public.dispatcher_jobs_serial_seq', 2, true);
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
