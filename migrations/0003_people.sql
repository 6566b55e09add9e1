CREATE TABLE regrant.oauth_reauth_queue (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant_id    text NOT NULL,
    provider     text NOT NULL,
    account_id   text NOT NULL,
    failed_at    timestamptz NOT NULL,
    last_error   text NOT NULL,
    status       text NOT NULL DEFAULT 'queued',
    resolved_at  timestamptz,
    resolved_by  text,
    notes        text,
    abandoned_at timestamptz,
    reminders    integer NOT NULL DEFAULT 0,
    reminded_at  timestamptz,
    told_overdue boolean NOT NULL DEFAULT false,
    CONSTRAINT known_status CHECK (status IN ('queued', 'in_progress', 'resolved', 'abandoned'))
);

CREATE UNIQUE INDEX oauth_reauth_queue_one_open_row
    ON regrant.oauth_reauth_queue (tenant_id, provider, account_id)
    WHERE status IN ('queued', 'in_progress');
CREATE INDEX oauth_reauth_queue_by_tenant ON regrant.oauth_reauth_queue (tenant_id, status);
CREATE INDEX oauth_reauth_queue_by_age ON regrant.oauth_reauth_queue (status, failed_at);
CREATE INDEX oauth_reauth_queue_by_connection
    ON regrant.oauth_reauth_queue (tenant_id, provider, account_id, failed_at);

-- Alerts outlive what they are about, so there is no foreign key.
CREATE TABLE regrant.alerts (
    id             bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kind           text NOT NULL,
    -- Alerts with one subject share a thread.
    subject        text NOT NULL,
    tenant_id      text,
    provider       text,
    account_id     text,
    since          timestamptz NOT NULL,
    detail         text NOT NULL,
    created_at     timestamptz NOT NULL DEFAULT now(),
    -- Recorded but not posted, because the connection is flapping.
    muted          boolean NOT NULL DEFAULT false,
    delivered_at   timestamptz,
    refusals       integer NOT NULL DEFAULT 0,
    delivery_error text,
    slack_channel  text,
    slack_ts       text,
    shown_resolved boolean NOT NULL DEFAULT false
);

CREATE INDEX alerts_by_subject ON regrant.alerts (subject, id);
CREATE INDEX alerts_undelivered ON regrant.alerts (id) WHERE delivered_at IS NULL;
CREATE INDEX alerts_delivered ON regrant.alerts (delivered_at) WHERE delivered_at IS NOT NULL;

-- In the tables below, `hash` is the SHA-256 of a random secret that only its holder has.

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

CREATE TABLE regrant.sessions (
    hash       bytea PRIMARY KEY,
    -- A link is only good for being exchanged, once, for a session.
    is_link    boolean NOT NULL,
    -- With neither of these, it came from the command line.
    email      text,
    key_id     bigint REFERENCES regrant.api_keys ON DELETE CASCADE,
    expires_at timestamptz NOT NULL
);

CREATE TABLE regrant.invitations (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    hash       bytea NOT NULL UNIQUE,
    tenant_id  text NOT NULL,
    provider   text NOT NULL,
    account_id text NOT NULL,
    params     jsonb NOT NULL,
    invitee    text,
    issued_by  text NOT NULL,
    expires_at timestamptz NOT NULL,
    used_at    timestamptz
);

-- A consent that has begun. Its PKCE verifier is derived from the browser's cookie, and not stored.
CREATE TABLE regrant.consent_flows (
    hash          bytea PRIMARY KEY,
    browser_hash  bytea NOT NULL,
    tenant_id     text NOT NULL,
    provider      text NOT NULL,
    account_id    text NOT NULL,
    params        jsonb NOT NULL,
    person        text NOT NULL,
    invitation_id bigint,
    -- An operator has agreed to a different upstream account.
    may_switch    boolean NOT NULL,
    expires_at    timestamptz NOT NULL
);

CREATE INDEX consent_flows_by_key ON regrant.consent_flows (tenant_id, provider, account_id);
