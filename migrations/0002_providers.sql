-- What `client_auth = "auto"` found out.
CREATE TABLE regrant.client_auth_styles (
    provider  text NOT NULL,
    client_id text NOT NULL,
    style     text NOT NULL CONSTRAINT known_style CHECK (style IN ('basic', 'body')),
    PRIMARY KEY (provider, client_id)
);

-- A few bytes of a hash: enough to notice that credentials have changed.
CREATE TABLE regrant.client_fingerprints (
    provider    text PRIMARY KEY,
    fingerprint bytea NOT NULL
);

-- A circuit is a client id at a token host. Its connections stand or fall together.
CREATE TABLE regrant.circuits (
    name           text PRIMARY KEY,
    -- Connections that have failed an attempt since the last success, and those that failed a cycle.
    suspects       bigint[] NOT NULL DEFAULT '{}',
    streak         bigint[] NOT NULL DEFAULT '{}',
    failing_since  timestamptz,
    last_failed_at timestamptz,
    -- The end of a rate limit that applies to the whole app.
    not_before     timestamptz
);

CREATE TABLE regrant.incidents (
    id            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    circuit       text NOT NULL,
    provider      text NOT NULL,
    failing_since timestamptz NOT NULL,
    opened_at     timestamptz NOT NULL DEFAULT now(),
    closed_at     timestamptz,
    -- A probe failed too, so it was no false alarm raised by a few broken grants.
    confirmed     boolean NOT NULL DEFAULT false,
    -- The connections that it had sent to a person have had their one more try.
    settled       boolean NOT NULL DEFAULT false,
    last_error    text NOT NULL,
    next_probe_at timestamptz NOT NULL DEFAULT now(),
    reminders     integer NOT NULL DEFAULT 0,
    reminded_at   timestamptz,
    told_overdue  boolean NOT NULL DEFAULT false
);

CREATE UNIQUE INDEX incidents_one_open ON regrant.incidents (circuit) WHERE closed_at IS NULL;
CREATE INDEX incidents_unsettled ON regrant.incidents (id) WHERE NOT settled;

-- When anyone in the fleet may next call something that has a rate limit.
CREATE TABLE regrant.pacing (
    name    text PRIMARY KEY,
    next_at timestamptz NOT NULL
);
