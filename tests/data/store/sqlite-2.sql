-- A store as format 2 wrote it. Every later release must open it whole; never regenerate it.
PRAGMA application_id = 1097295172;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE dispatcher_jobs (
            serial INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            "user" TEXT NOT NULL,
            network TEXT NOT NULL,
            submitted_at REAL NOT NULL,
            source TEXT NOT NULL,
            deadline REAL,
            size_limit REAL,
            state TEXT NOT NULL,
            attempt INTEGER NOT NULL,
            failures INTEGER NOT NULL,
            preemptions INTEGER NOT NULL,
            processed REAL NOT NULL,
            agent TEXT,
            started_at REAL,
            finished_at REAL,
            error TEXT,
            history BLOB NOT NULL,
            result BLOB
        , usage BLOB);
INSERT INTO "dispatcher_jobs" VALUES(1,'open','ops','chat',1.0,'http',NULL,NULL,'preempted',1,0,0,0.0,NULL,NULL,NULL,NULL,X'5B5D',NULL,X'9296CB3FF8000000000000C0C001C0C0C0');
INSERT INTO "dispatcher_jobs" VALUES(2,'done','ops','chat',1.0,'http',NULL,NULL,'completed',1,0,0,0.0,NULL,NULL,2.0,NULL,X'5B5D',X'31',X'9296CB3FF8000000000000CD012CCC800704CD200097CD04B09201CEFFFFFFFFCD020040C3C3A3677075');
CREATE TABLE dispatcher_meta (epoch INTEGER NOT NULL);
INSERT INTO "dispatcher_meta" VALUES(1798108371406);
CREATE TABLE dispatcher_notes (key TEXT PRIMARY KEY NOT NULL, value BLOB NOT NULL);
INSERT INTO "dispatcher_notes" VALUES('learned',X'0001');
CREATE TABLE dispatcher_outputs (
            job INTEGER NOT NULL, first_piece INTEGER NOT NULL, pieces BLOB NOT NULL,
            PRIMARY KEY (job, first_piece)
        );
INSERT INTO "dispatcher_outputs" VALUES(1,0,X'91C403226122');
CREATE TABLE dispatcher_payloads (job INTEGER PRIMARY KEY, payload BLOB NOT NULL);
INSERT INTO "dispatcher_payloads" VALUES(1,X'7B7D');
INSERT INTO "dispatcher_payloads" VALUES(2,X'7B7D');
CREATE INDEX dispatcher_by_state ON dispatcher_jobs (state, submitted_at);
CREATE INDEX dispatcher_by_user ON dispatcher_jobs (state, "user", submitted_at, network);
CREATE INDEX dispatcher_by_network ON dispatcher_jobs (state, network, submitted_at);
CREATE INDEX dispatcher_by_finish ON dispatcher_jobs (finished_at) WHERE finished_at IS NOT NULL;
CREATE TRIGGER dispatcher_keep_outcome BEFORE UPDATE ON dispatcher_jobs
        WHEN old.state IN ('completed', 'failed', 'cancelled') BEGIN
            SELECT RAISE(ABORT, 'a finished job never changes');
        END;
CREATE TRIGGER dispatcher_delete_parts AFTER DELETE ON dispatcher_jobs BEGIN
            DELETE FROM dispatcher_payloads WHERE job = old.serial;
            DELETE FROM dispatcher_outputs WHERE job = old.serial;
        END;
COMMIT;
