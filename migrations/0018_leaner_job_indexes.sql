-- Every job is written twice, and each time got an entry in these indexes of apalis's for a NULL.
-- They keep their names, and find and refuse what they did.

DROP INDEX IF EXISTS apalis.idx_jobs_idempotency_key, apalis.idx_apalis_jobs_lock_by;

CREATE UNIQUE INDEX idx_jobs_idempotency_key ON apalis.jobs (job_type, idempotency_key) WHERE idempotency_key IS NOT NULL;
CREATE INDEX idx_apalis_jobs_lock_by ON apalis.jobs (lock_by) WHERE lock_by IS NOT NULL;
