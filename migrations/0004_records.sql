CREATE TABLE regrant.audit_log (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at         timestamptz NOT NULL DEFAULT now(),
    actor      text NOT NULL,
    action     text NOT NULL,
    tenant_id  text,
    provider   text,
    account_id text,
    result     text NOT NULL,
    detail     text
);

CREATE INDEX audit_log_by_time ON regrant.audit_log (at);
CREATE INDEX audit_log_by_connection ON regrant.audit_log (account_id, tenant_id, provider);

-- One row for all that a key read between two flushes. A row per read would cost more than the read.
CREATE TABLE regrant.read_batches (
    at             timestamptz NOT NULL DEFAULT now(),
    key_id         bigint NOT NULL,
    connection_ids bigint[] NOT NULL,
    reads          integer[] NOT NULL
);

CREATE INDEX read_batches_by_time ON regrant.read_batches (at);

CREATE TABLE regrant.decision_log (
    id   bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at   timestamptz NOT NULL DEFAULT now(),
    kind text NOT NULL,
    data jsonb NOT NULL
);

CREATE UNIQUE INDEX decision_log_one_rollup_per_window
    ON regrant.decision_log ((data ->> 'window_end')) WHERE kind = 'reauth_sla';

CREATE TABLE regrant.cron_marks (
    kind           text PRIMARY KEY,
    enqueued_up_to timestamptz NOT NULL
);

-- Workers show their life in apalis.workers.
CREATE TABLE regrant.schedulers (
    id        text PRIMARY KEY,
    last_seen timestamptz NOT NULL
);

CREATE TABLE regrant.job_history (
    id          text NOT NULL,
    kind        text NOT NULL,
    payload     jsonb,
    outcome     text NOT NULL CONSTRAINT known_outcome CHECK (outcome IN ('done', 'discarded')),
    result      text NOT NULL,
    failed_runs integer NOT NULL,
    worker      text NOT NULL,
    run_at      timestamptz NOT NULL,
    started_at  timestamptz NOT NULL,
    finished_at timestamptz NOT NULL DEFAULT now()
);

CREATE INDEX job_history_by_age ON regrant.job_history (kind, finished_at);
