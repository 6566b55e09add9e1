-- Runs after apalis's own migrations, which make apalis.jobs and apalis.workers.

CREATE TABLE regrant.connections (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id       text NOT NULL,
    provider        text NOT NULL,
    account_id      text NOT NULL,

    -- Both tokens are sealed: see src/store/keyring.rs for the format.
    access_token    bytea,
    refresh_token   bytea,
    token_type      text NOT NULL,
    scopes          text[] NOT NULL,
    params          jsonb NOT NULL,
    extra           jsonb NOT NULL,
    version         bigint NOT NULL,
    issued_at       timestamptz NOT NULL,
    expires_at      timestamptz,
    rotates         boolean NOT NULL DEFAULT false,

    status          text NOT NULL DEFAULT 'active',
    needs_reauth_at timestamptz,
    trouble         jsonb,
    ask             text NOT NULL DEFAULT 'none',

    next_refresh_at timestamptz,
    -- The one job that may refresh this connection. Any other delivery does nothing.
    refresh_job_id  text,
    lease_id        uuid,
    lease_until     timestamptz,
    -- The record of intent: set before the provider is called, cleared when its answer is saved.
    sent_at         timestamptz,

    created_at      timestamptz NOT NULL DEFAULT now(),

    CONSTRAINT connections_key UNIQUE (tenant_id, provider, account_id),
    CONSTRAINT known_status CHECK (status IN ('active', 'refresh_failing', 'needs_reauth')),
    CONSTRAINT known_ask CHECK (ask IN ('none', 'waiting', 'serving')),
    CONSTRAINT has_a_token CHECK (access_token IS NOT NULL OR refresh_token IS NOT NULL),
    CONSTRAINT needs_reauth_is_dated CHECK ((status = 'needs_reauth') = (needs_reauth_at IS NOT NULL)),
    CONSTRAINT lease_is_whole CHECK ((lease_id IS NULL) = (lease_until IS NULL)),
    CONSTRAINT job_has_a_time CHECK (refresh_job_id IS NULL OR next_refresh_at IS NOT NULL),
    CONSTRAINT nothing_is_silent CHECK (
        next_refresh_at IS NOT NULL
        OR status = 'needs_reauth'
        OR (expires_at IS NULL AND refresh_token IS NULL)
    )
) WITH (fillfactor = 80);

CREATE INDEX connections_due ON regrant.connections (next_refresh_at)
    WHERE next_refresh_at IS NOT NULL AND refresh_job_id IS NULL;
CREATE INDEX connections_queued ON regrant.connections (refresh_job_id)
    WHERE refresh_job_id IS NOT NULL;
CREATE INDEX connections_unwell ON regrant.connections (status, id)
    WHERE status <> 'active';

-- What a read needs and nothing more. Only the trigger below writes it.
CREATE TABLE regrant.tokens (
    tenant_id    text NOT NULL,
    provider     text NOT NULL,
    account_id   text NOT NULL,
    access_token bytea,
    token_type   text NOT NULL,
    expires_at   timestamptz,
    scopes       text[] NOT NULL,
    status       text NOT NULL,
    version      bigint NOT NULL,
    extra        jsonb NOT NULL,
    renewable    boolean NOT NULL,
    PRIMARY KEY (tenant_id, provider, account_id),
    FOREIGN KEY (tenant_id, provider, account_id)
        REFERENCES regrant.connections (tenant_id, provider, account_id) ON DELETE CASCADE
) WITH (fillfactor = 80);

CREATE FUNCTION regrant.materialize_token() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO regrant.tokens (tenant_id, provider, account_id, access_token, token_type,
                                expires_at, scopes, status, version, extra, renewable)
    VALUES (NEW.tenant_id, NEW.provider, NEW.account_id, NEW.access_token, NEW.token_type,
            NEW.expires_at, NEW.scopes, NEW.status, NEW.version, NEW.extra,
            NEW.refresh_token IS NOT NULL)
    ON CONFLICT (tenant_id, provider, account_id) DO UPDATE
    SET access_token = excluded.access_token, token_type = excluded.token_type,
        expires_at = excluded.expires_at, scopes = excluded.scopes, status = excluded.status,
        version = excluded.version, extra = excluded.extra, renewable = excluded.renewable;
    RETURN NULL;
END $$;

CREATE TRIGGER materialize_new AFTER INSERT ON regrant.connections
    FOR EACH ROW EXECUTE FUNCTION regrant.materialize_token();
CREATE TRIGGER materialize_changed AFTER UPDATE ON regrant.connections
    FOR EACH ROW
    WHEN ((OLD.version, OLD.status, OLD.expires_at, OLD.access_token)
          IS DISTINCT FROM (NEW.version, NEW.status, NEW.expires_at, NEW.access_token))
    EXECUTE FUNCTION regrant.materialize_token();

CREATE TABLE regrant.oauth_reauth_queue (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id   text NOT NULL,
    provider    text NOT NULL,
    account_id  text NOT NULL,
    failed_at   timestamptz NOT NULL,
    last_error  text NOT NULL,
    status      text NOT NULL DEFAULT 'queued',
    resolved_at timestamptz,
    resolved_by text,
    notes       text,
    CONSTRAINT known_status CHECK (status IN ('queued', 'in_progress', 'resolved', 'abandoned'))
);

CREATE UNIQUE INDEX oauth_reauth_queue_one_open_row
    ON regrant.oauth_reauth_queue (tenant_id, provider, account_id)
    WHERE status IN ('queued', 'in_progress');
CREATE INDEX oauth_reauth_queue_by_tenant ON regrant.oauth_reauth_queue (tenant_id, status);
CREATE INDEX oauth_reauth_queue_by_age ON regrant.oauth_reauth_queue (status, failed_at);

-- Alerts outlive their connection, so there is no foreign key.
CREATE TABLE regrant.alerts (
    id            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kind          text NOT NULL,
    tenant_id     text NOT NULL,
    provider      text NOT NULL,
    account_id    text NOT NULL,
    failed_at     timestamptz NOT NULL,
    last_error    text NOT NULL,
    created_at    timestamptz NOT NULL DEFAULT now(),
    delivered_at  timestamptz,
    retry_at      timestamptz,
    delivery_error text
);

CREATE INDEX alerts_undelivered ON regrant.alerts (tenant_id, provider, account_id, id)
    WHERE delivered_at IS NULL;
CREATE INDEX alerts_delivered ON regrant.alerts (delivered_at) WHERE delivered_at IS NOT NULL;

CREATE TABLE regrant.api_keys (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    hash       bytea NOT NULL UNIQUE,
    prefix     text NOT NULL,
    name       text,
    role       text NOT NULL CONSTRAINT known_role CHECK (role IN ('reader', 'admin')),
    -- NULL means every tenant.
    tenants    text[],
    created_at timestamptz NOT NULL DEFAULT now(),
    revoked_at timestamptz
);

-- A known text sealed with each encryption key, so that a wrong key is caught at start-up.
CREATE TABLE regrant.key_checks (
    key_id text PRIMARY KEY,
    sealed bytea NOT NULL
);

-- What `client_auth = "auto"` found out.
CREATE TABLE regrant.client_auth_styles (
    provider  text NOT NULL,
    client_id text NOT NULL,
    style     text NOT NULL CONSTRAINT known_style CHECK (style IN ('basic', 'body')),
    PRIMARY KEY (provider, client_id)
);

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

CREATE TABLE regrant.decision_log (
    id   bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at   timestamptz NOT NULL DEFAULT now(),
    kind text NOT NULL,
    data jsonb NOT NULL
);

CREATE UNIQUE INDEX decision_log_one_rollup_per_window
    ON regrant.decision_log ((data ->> 'window_end')) WHERE kind = 'reauth_sla';

CREATE TABLE regrant.cron_marks (
    kind            text PRIMARY KEY,
    enqueued_up_to  timestamptz NOT NULL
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

-- apalis stores payloads as bytes. One unreadable payload must not break a whole query.
CREATE FUNCTION regrant.payload_json(payload bytea) RETURNS jsonb LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN convert_from(payload, 'UTF8')::jsonb;
EXCEPTION WHEN data_exception THEN
    RETURN NULL;
END $$;

CREATE VIEW regrant.job_queue AS
SELECT id,
       metadata -> 'regrant_kind' AS kind,
       regrant.payload_json(job) AS payload,
       CASE status WHEN 'Pending' THEN 'pending' ELSE 'running' END AS status,
       run_at,
       attempts AS failed_runs,
       last_result ->> 'Err' AS last_error,
       lock_by AS worker,
       lock_at AS started_at
FROM apalis.jobs
WHERE metadata ? 'regrant_kind';

CREATE VIEW regrant.queue_stats AS
SELECT kind,
       count(*) FILTER (WHERE status = 'pending' AND run_at <= now()) AS due,
       count(*) FILTER (WHERE status = 'pending' AND run_at > now()) AS delayed,
       count(*) FILTER (WHERE status = 'running') AS running,
       min(run_at) FILTER (WHERE status = 'pending' AND run_at <= now()) AS oldest_due_at
FROM regrant.job_queue
GROUP BY kind;

CREATE VIEW regrant.connection_health AS
SELECT tenant_id, provider, account_id, status, version, scopes, expires_at,
       CASE WHEN next_refresh_at IS NOT NULL
            THEN greatest(next_refresh_at, (trouble ->> 'not_before')::timestamptz)
       END AS next_refresh_at,
       refresh_token IS NOT NULL AS renewable,
       coalesce((trouble ->> 'failed_cycles')::integer, 0) AS failed_cycles,
       trouble #>> '{last_failure,class}' AS last_failure_class,
       trouble #>> '{last_failure,code}' AS last_failure_code,
       trouble #>> '{last_failure,message}' AS last_failure_message,
       (trouble #>> '{last_failure,at}')::timestamptz AS last_failure_at,
       trouble #>> '{first_failure,code}' AS first_failure_code,
       (trouble ->> 'in_doubt_since')::timestamptz AS in_doubt_since,
       needs_reauth_at
FROM regrant.connections;
