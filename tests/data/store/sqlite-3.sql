-- A store as format 3 wrote it. Every later release must open it whole; never regenerate it.
PRAGMA application_id = 1097295172;
PRAGMA user_version = 3;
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
INSERT INTO "dispatcher_jobs" VALUES(1,'chat','ops','chat',1.0,'http',NULL,NULL,'preempted',1,0,0,0.0,NULL,NULL,NULL,NULL,X'5B5D',NULL,X'929BCB3FF8000000000000090002C0C0C2C0C3C0C0C0');
INSERT INTO "dispatcher_jobs" VALUES(2,'completion','ops','chat',2.0,'http',NULL,NULL,'queued',1,0,0,0.0,NULL,NULL,NULL,NULL,X'5B5D',NULL,NULL);
INSERT INTO "dispatcher_jobs" VALUES(3,'embedding','ops','chat',3.0,'http',NULL,NULL,'queued',1,0,0,0.0,NULL,NULL,NULL,NULL,X'5B5D',NULL,NULL);
INSERT INTO "dispatcher_jobs" VALUES(4,'command','ops','chat',4.0,'http',NULL,NULL,'queued',1,0,0,0.0,NULL,NULL,NULL,NULL,X'5B5D',NULL,NULL);
INSERT INTO "dispatcher_jobs" VALUES(5,'huge','ops','chat',5.0,'http',NULL,NULL,'queued',1,0,0,0.0,NULL,NULL,NULL,NULL,X'5B5D',NULL,NULL);
INSERT INTO "dispatcher_jobs" VALUES(6,'done','ops','chat',6.0,'http',NULL,NULL,'completed',1,0,0,0.0,NULL,NULL,7.0,NULL,X'5B5D',X'7B7D',X'929BCB401A000000000000CD012CCC800704CD2000C3A4746F6F6CC2A463686174CB3FE000000000000099CD04B09201CEFFFFFFFFCD020040C3C3A3677075C3A66F6C6C616D61');
CREATE TABLE dispatcher_meta (epoch INTEGER NOT NULL);
INSERT INTO "dispatcher_meta" VALUES(1798708506081);
CREATE TABLE dispatcher_notes (key TEXT PRIMARY KEY NOT NULL, value BLOB NOT NULL);
INSERT INTO "dispatcher_notes" VALUES('agent/["edge","b00t"]',X'5B5B2265646765222C2262303074225D2C2263686174222C342C31302E302C22677075225D');
INSERT INTO "dispatcher_notes" VALUES('draining',X'5B2265646765225D');
INSERT INTO "dispatcher_notes" VALUES('clock',X'5B392E302C392E305D');
INSERT INTO "dispatcher_notes" VALUES('salted',X'7B2274696E792E67677566223A39392E307D');
CREATE TABLE dispatcher_outputs (
            job INTEGER NOT NULL, first_piece INTEGER NOT NULL, pieces BLOB NOT NULL,
            PRIMARY KEY (job, first_piece)
        );
INSERT INTO "dispatcher_outputs" VALUES(1,0,X'92C4407B2274657874223A2248656C6C6F222C22696473223A5B375D2C2270726F6D70745F746F6B656E73223A392C226D6F64656C223A2274696E792E67677566227DC4207B2274657874223A22222C22726177223A22203C222C22696473223A5B385D7D');
CREATE TABLE dispatcher_payloads (job INTEGER PRIMARY KEY, payload BLOB NOT NULL);
INSERT INTO "dispatcher_payloads" VALUES(1,X'7B226D65737361676573223A5B7B22726F6C65223A2275736572222C22636F6E74656E74223A224869227D5D7D');
INSERT INTO "dispatcher_payloads" VALUES(2,X'7B2270726F6D7074223A224F6E6365227D');
INSERT INTO "dispatcher_payloads" VALUES(3,X'7B22726F757465223A222F76312F656D62656464696E6773222C22626F6479223A7B22696E707574223A225C7530303030C3A9227D7D');
INSERT INTO "dispatcher_payloads" VALUES(4,X'7B22726F757465223A226E6F727468222C22626F6479223A2270617263656C227D');
INSERT INTO "dispatcher_payloads" VALUES(5,X'7B2270726F6D7074223A5B2261222C2262222C2263222C2264222C2265225D2C226E223A323134373438333634372C226D61785F746F6B656E73223A323134373438333634377D');
INSERT INTO "dispatcher_payloads" VALUES(6,X'7B22626F6479223A7B22696E707574223A2261227D2C22726F757465223A222F76312F656D62656464696E6773227D');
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
