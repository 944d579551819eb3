-- A store as format 1 wrote it. Every later release must open it whole; never regenerate it.
PRAGMA application_id = 1097295172;
PRAGMA user_version = 1;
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
        );
INSERT INTO "dispatcher_jobs" VALUES(1,'idé\u0000\u005c','é\u0000\u005c','é\u0000\u005c',1.70000000012345671655e+09,'openai',2000000000.0,2.5,'preempted',9007199254740992,2147483648,3,3.00000000000000044408e-01,'é\u0000\u005c',7.0,0.0,'é\u0000\u005c',X'5B5B302E373939393939393939393939393939392C22717565756564222C22C3A95C75303030305C5C225D2C5B316532312C22C3A95C75303030305C5C222C22225D5D',X'');
INSERT INTO "dispatcher_jobs" VALUES(2,'plain','ops','chat',2000000000.0,'http',NULL,NULL,'queued',1,0,0,0.0,NULL,NULL,NULL,NULL,X'5B5D',NULL);
INSERT INTO "dispatcher_jobs" VALUES(3,'done','ops','chat',1.0,'http',NULL,NULL,'completed',1,0,0,0.0,NULL,NULL,2.0,NULL,X'5B5D',X'31');
CREATE TABLE dispatcher_meta (epoch INTEGER NOT NULL);
INSERT INTO "dispatcher_meta" VALUES(1797731966830);
CREATE TABLE dispatcher_notes (key TEXT PRIMARY KEY NOT NULL, value BLOB NOT NULL);
INSERT INTO "dispatcher_notes" VALUES('learned',X'0001');
CREATE TABLE dispatcher_outputs (
            job INTEGER NOT NULL, first_piece INTEGER NOT NULL, pieces BLOB NOT NULL,
            PRIMARY KEY (job, first_piece)
        );
INSERT INTO "dispatcher_outputs" VALUES(1,0,X'93C400C403226122C402000A');
INSERT INTO "dispatcher_outputs" VALUES(3,0,X'91C40131');
INSERT INTO "dispatcher_outputs" VALUES(3,1,X'91C40132');
CREATE TABLE dispatcher_payloads (job INTEGER PRIMARY KEY, payload BLOB NOT NULL);
INSERT INTO "dispatcher_payloads" VALUES(1,X'000102030405060708090A0B0C0D0E0F101112131415161718191A1B1C1D1E1F202122232425262728292A2B2C2D2E2F303132333435363738393A3B3C3D3E3F404142434445464748494A4B4C4D4E4F505152535455565758595A5B5C5D5E5F606162636465666768696A6B6C6D6E6F707172737475767778797A7B7C7D7E7F808182838485868788898A8B8C8D8E8F909192939495969798999A9B9C9D9E9FA0A1A2A3A4A5A6A7A8A9AAABACADAEAFB0B1B2B3B4B5B6B7B8B9BABBBCBDBEBFC0C1C2C3C4C5C6C7C8C9CACBCCCDCECFD0D1D2D3D4D5D6D7D8D9DADBDCDDDEDFE0E1E2E3E4E5E6E7E8E9EAEBECEDEEEFF0F1F2F3F4F5F6F7F8F9FAFBFCFDFEFF');
INSERT INTO "dispatcher_payloads" VALUES(2,X'7B7D');
INSERT INTO "dispatcher_payloads" VALUES(3,X'7B7D');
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
