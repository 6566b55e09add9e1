-- Runs after apalis's own migrations, which make apalis.jobs and apalis.workers.

CREATE TABLE regrant.connections (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id       text NOT NULL,
    provider        text NOT NULL,
    account_id      text NOT NULL,

    -- Every bytea here is sealed: see src/store/keyring.rs for the format.
    access_token    bytea,
    refresh_token   bytea,
    -- Only for a connection that brings its own OAuth client.
    client_id       text,
    client_secret   bytea,
    token_type      text NOT NULL,
    scopes          text[] NOT NULL,
    params          jsonb NOT NULL,
    extra           jsonb NOT NULL,
    -- Whose grant this is at the provider, if the provider says.
    identity        text,
    version         bigint NOT NULL,
    -- These tokens came from a file, so a later import may replace them.
    imported        boolean NOT NULL DEFAULT false,
    issued_at       timestamptz NOT NULL,
    expires_at      timestamptz,
    renewable       boolean NOT NULL,
    rotates         boolean NOT NULL DEFAULT false,
    -- When the grant ends: whatever we do if `firm_end`, else only if it goes unused.
    ends_at         timestamptz,
    firm_end        boolean NOT NULL DEFAULT false,
    warn_at         timestamptz,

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
    circuit         text NOT NULL,
    -- The incident that a due refresh is waiting out.
    held_by         bigint,

    created_at      timestamptz NOT NULL DEFAULT now(),

    CONSTRAINT connections_key UNIQUE (tenant_id, provider, account_id),
    CONSTRAINT known_status CHECK (status IN ('active', 'refresh_failing', 'needs_reauth')),
    CONSTRAINT known_ask CHECK (ask IN ('none', 'waiting', 'serving')),
    CONSTRAINT has_a_token CHECK (access_token IS NOT NULL OR renewable),
    CONSTRAINT needs_reauth_is_dated CHECK ((status = 'needs_reauth') = (needs_reauth_at IS NOT NULL)),
    CONSTRAINT lease_is_whole CHECK ((lease_id IS NULL) = (lease_until IS NULL)),
    CONSTRAINT job_has_a_time CHECK (refresh_job_id IS NULL OR next_refresh_at IS NOT NULL),
    CONSTRAINT nothing_is_silent CHECK (
        next_refresh_at IS NOT NULL OR status = 'needs_reauth' OR (expires_at IS NULL AND NOT renewable)
    )
) WITH (fillfactor = 80, autovacuum_vacuum_scale_factor = 0.1);

CREATE INDEX connections_due ON regrant.connections (next_refresh_at)
    WHERE next_refresh_at IS NOT NULL AND refresh_job_id IS NULL AND held_by IS NULL;
CREATE INDEX connections_expiring ON regrant.connections (expires_at)
    WHERE expires_at IS NOT NULL AND status <> 'needs_reauth' AND refresh_job_id IS NULL AND held_by IS NULL;
CREATE INDEX connections_queued ON regrant.connections (refresh_job_id) WHERE refresh_job_id IS NOT NULL;
CREATE INDEX connections_held ON regrant.connections (held_by) WHERE held_by IS NOT NULL;
CREATE INDEX connections_to_warn ON regrant.connections (warn_at) WHERE warn_at IS NOT NULL;
CREATE INDEX connections_unwell ON regrant.connections (status, id) WHERE status <> 'active';

-- What a read needs and nothing more. Only the trigger below writes it.
CREATE TABLE regrant.tokens (
    connection_id bigint NOT NULL,
    tenant_id     text NOT NULL,
    provider      text NOT NULL,
    account_id    text NOT NULL,
    access_token  bytea,
    token_type    text NOT NULL,
    expires_at    timestamptz,
    scopes        text[] NOT NULL,
    status        text NOT NULL,
    version       bigint NOT NULL,
    extra         jsonb NOT NULL,
    renewable     boolean NOT NULL,
    PRIMARY KEY (tenant_id, provider, account_id),
    FOREIGN KEY (tenant_id, provider, account_id)
        REFERENCES regrant.connections (tenant_id, provider, account_id) ON DELETE CASCADE
) WITH (fillfactor = 80);

CREATE FUNCTION regrant.materialize_token() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'INSERT' THEN
        INSERT INTO regrant.tokens
        VALUES (NEW.id, NEW.tenant_id, NEW.provider, NEW.account_id, NEW.access_token, NEW.token_type,
                NEW.expires_at, NEW.scopes, NEW.status, NEW.version, NEW.extra, NEW.renewable);
    ELSE
        UPDATE regrant.tokens
        SET access_token = NEW.access_token, token_type = NEW.token_type, expires_at = NEW.expires_at,
            scopes = NEW.scopes, status = NEW.status, version = NEW.version, extra = NEW.extra,
            renewable = NEW.renewable
        WHERE (tenant_id, provider, account_id) = (NEW.tenant_id, NEW.provider, NEW.account_id);
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER materialize_new AFTER INSERT ON regrant.connections
    FOR EACH ROW EXECUTE FUNCTION regrant.materialize_token();
CREATE TRIGGER materialize_changed AFTER UPDATE ON regrant.connections
    FOR EACH ROW
    WHEN ((OLD.version, OLD.status, OLD.expires_at, OLD.access_token)
          IS DISTINCT FROM (NEW.version, NEW.status, NEW.expires_at, NEW.access_token))
    EXECUTE FUNCTION regrant.materialize_token();

-- The secrets of a deleted connection, kept until its provider has revoked them.
CREATE TABLE regrant.revocations (
    connection_id bigint PRIMARY KEY,
    tenant_id     text NOT NULL,
    provider      text NOT NULL,
    account_id    text NOT NULL,
    access_token  bytea,
    refresh_token bytea,
    client_id     text,
    client_secret bytea,
    params        jsonb NOT NULL,
    created_at    timestamptz NOT NULL DEFAULT now()
);

CREATE INDEX revocations_by_key ON regrant.revocations (tenant_id, provider, account_id);

-- A known text sealed with each encryption key, so that a wrong key is caught at start-up.
CREATE TABLE regrant.key_checks (
    key_id text PRIMARY KEY,
    sealed bytea NOT NULL
);

-- It outlives its connection, so that a replayed webhook cannot bring a deleted one back.
CREATE TABLE regrant.nango_links (
    tenant_id  text NOT NULL,
    provider   text NOT NULL,
    account_id text NOT NULL,
    nango_id   text NOT NULL,
    created_at timestamptz NOT NULL,
    PRIMARY KEY (tenant_id, provider, account_id)
);
