-- What docs/sql.md promises to people who use SQL.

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

CREATE VIEW regrant.fleet AS
SELECT 'worker' AS role, layers AS process, max(last_seen) AS last_seen
FROM apalis.workers WHERE storage_name = 'regrant' GROUP BY layers
UNION ALL
SELECT 'scheduler', id, last_seen FROM regrant.schedulers;

CREATE VIEW regrant.connection_health AS
SELECT tenant_id, provider, account_id, status, version, scopes, expires_at,
       CASE WHEN next_refresh_at IS NOT NULL
            THEN greatest(next_refresh_at, (trouble ->> 'not_before')::timestamptz)
       END AS next_refresh_at,
       renewable,
       CASE WHEN firm_end THEN ends_at END AS grant_ends_at,
       coalesce((trouble ->> 'failed_cycles')::integer, 0) AS failed_cycles,
       trouble #>> '{last_failure,class}' AS last_failure_class,
       trouble #>> '{last_failure,code}' AS last_failure_code,
       trouble #>> '{last_failure,message}' AS last_failure_message,
       (trouble #>> '{last_failure,at}')::timestamptz AS last_failure_at,
       trouble #>> '{first_failure,code}' AS first_failure_code,
       (trouble ->> 'in_doubt_since')::timestamptz AS in_doubt_since,
       needs_reauth_at,
       held_by AS incident_id
FROM regrant.connections;

CREATE VIEW regrant.open_incidents AS
SELECT id, provider, circuit, opened_at, last_error, next_probe_at,
       (SELECT count(*) FROM regrant.connections WHERE held_by = incident.id) AS connections_held
FROM regrant.incidents incident
WHERE closed_at IS NULL;

CREATE VIEW regrant.token_reads AS
SELECT at, key_id, tenant_id, provider, account_id, counted.reads
FROM regrant.read_batches batch
CROSS JOIN unnest(batch.connection_ids, batch.reads) AS counted (connection_id, reads)
LEFT JOIN regrant.connections ON connections.id = counted.connection_id;

CREATE FUNCTION regrant.request_refresh(tenant text, provider text, account text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- A job that is running keeps its place; `ask` makes another refresh follow it.
    UPDATE regrant.connections it
    SET ask = 'waiting', held_by = NULL, next_refresh_at = least(next_refresh_at, now())
    WHERE (it.tenant_id, it.provider, it.account_id) = ($1, $2, $3) AND renewable;
    IF NOT FOUND THEN
        RAISE 'there is no connection %/%/% that can be refreshed', $1, $2, $3;
    END IF;
    INSERT INTO regrant.audit_log (actor, action, tenant_id, provider, account_id, result)
    VALUES ('sql ' || session_user, 'request_refresh', $1, $2, $3, 'ok');
END $$;

CREATE FUNCTION regrant.annotate_reauth(row_id bigint, note text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF coalesce(length(note), 0) NOT BETWEEN 1 AND 2000 THEN
        RAISE 'a note must be 1 to 2000 characters long';
    END IF;
    WITH noted AS (
        UPDATE regrant.oauth_reauth_queue SET notes = concat_ws(E'\n', notes, note)
        WHERE id = row_id RETURNING *
    )
    INSERT INTO regrant.audit_log (actor, action, tenant_id, provider, account_id, result, detail)
    SELECT 'sql ' || session_user, 'note', tenant_id, provider, account_id, 'ok', note FROM noted;
    IF NOT FOUND THEN
        RAISE 'the re-auth queue has no row %', row_id;
    END IF;
END $$;

CREATE FUNCTION regrant.abandon_reauth(row_id bigint, note text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    WITH abandoned AS (
        UPDATE regrant.oauth_reauth_queue SET status = 'abandoned', abandoned_at = now()
        WHERE id = row_id AND status IN ('queued', 'in_progress') RETURNING *
    )
    INSERT INTO regrant.audit_log (actor, action, tenant_id, provider, account_id, result)
    SELECT 'sql ' || session_user, 'abandon', tenant_id, provider, account_id, 'ok' FROM abandoned;
    IF NOT FOUND THEN
        RAISE 'the re-auth queue has no open row %', row_id;
    END IF;
    IF note IS NOT NULL THEN
        PERFORM regrant.annotate_reauth(row_id, note);
    END IF;
END $$;

REVOKE EXECUTE ON FUNCTION regrant.request_refresh, regrant.annotate_reauth, regrant.abandon_reauth
    FROM PUBLIC;

COMMENT ON TABLE regrant.oauth_reauth_queue IS 'Connections that need a person, or once did';
COMMENT ON COLUMN regrant.oauth_reauth_queue.id IS 'What abandon_reauth and annotate_reauth take';
COMMENT ON COLUMN regrant.oauth_reauth_queue.tenant_id IS 'The tenant';
COMMENT ON COLUMN regrant.oauth_reauth_queue.provider IS 'The provider, by its own name and never an alias';
COMMENT ON COLUMN regrant.oauth_reauth_queue.account_id IS 'The account within the tenant';
COMMENT ON COLUMN regrant.oauth_reauth_queue.failed_at IS 'When the connection became needs_reauth';
COMMENT ON COLUMN regrant.oauth_reauth_queue.last_error IS 'The latest cause, and the first if it differs';
COMMENT ON COLUMN regrant.oauth_reauth_queue.status IS 'queued, in_progress (a consent has begun), resolved or abandoned';
COMMENT ON COLUMN regrant.oauth_reauth_queue.resolved_at IS 'When it worked again; NULL if it is open or abandoned';
COMMENT ON COLUMN regrant.oauth_reauth_queue.resolved_by IS 'The person''s email, the API key, or worker';
COMMENT ON COLUMN regrant.oauth_reauth_queue.notes IS 'One note per line';
COMMENT ON COLUMN regrant.oauth_reauth_queue.abandoned_at IS 'When a person gave up on it';
COMMENT ON COLUMN regrant.oauth_reauth_queue.reminders IS 'How many reminders have been sent';
COMMENT ON COLUMN regrant.oauth_reauth_queue.reminded_at IS 'When the last one was';
COMMENT ON COLUMN regrant.oauth_reauth_queue.told_overdue IS 'People have been told that it is past the goal';

COMMENT ON TABLE regrant.decision_log IS 'Periodic reports';
COMMENT ON COLUMN regrant.decision_log.id IS 'Rises with each report';
COMMENT ON COLUMN regrant.decision_log.at IS 'When it was written';
COMMENT ON COLUMN regrant.decision_log.kind IS 'reauth_sla for the weekly rollup';
COMMENT ON COLUMN regrant.decision_log.data IS 'For reauth_sla, the fields of `regrant sla --json`';

COMMENT ON TABLE regrant.audit_log IS 'Who did what, and how it went';
COMMENT ON COLUMN regrant.audit_log.id IS 'Rises with each entry';
COMMENT ON COLUMN regrant.audit_log.at IS 'When';
COMMENT ON COLUMN regrant.audit_log.actor IS 'A person''s email, an API key, worker, command line, or a SQL role';
COMMENT ON COLUMN regrant.audit_log.action IS 'store, refresh, reauthorize, read, revoke, refused and so on';
COMMENT ON COLUMN regrant.audit_log.tenant_id IS 'The tenant';
COMMENT ON COLUMN regrant.audit_log.provider IS 'The provider, by its own name and never an alias';
COMMENT ON COLUMN regrant.audit_log.account_id IS 'The account within the tenant';
COMMENT ON COLUMN regrant.audit_log.result IS 'ok, or a word for what went wrong';
COMMENT ON COLUMN regrant.audit_log.detail IS 'Never a secret';

COMMENT ON VIEW regrant.connection_health IS 'Every connection, without its secrets';
COMMENT ON COLUMN regrant.connection_health.tenant_id IS 'The tenant';
COMMENT ON COLUMN regrant.connection_health.provider IS 'The provider, by its own name and never an alias';
COMMENT ON COLUMN regrant.connection_health.account_id IS 'The account within the tenant';
COMMENT ON COLUMN regrant.connection_health.status IS 'active, refresh_failing or needs_reauth';
COMMENT ON COLUMN regrant.connection_health.version IS 'Rises with each new access token';
COMMENT ON COLUMN regrant.connection_health.scopes IS 'As granted';
COMMENT ON COLUMN regrant.connection_health.expires_at IS 'Of the access token; NULL if it does not expire';
COMMENT ON COLUMN regrant.connection_health.next_refresh_at IS 'NULL if nothing is planned';
COMMENT ON COLUMN regrant.connection_health.renewable IS 'regrant can get a new token by itself';
COMMENT ON COLUMN regrant.connection_health.grant_ends_at IS 'When a new consent will be needed, if that is known';
COMMENT ON COLUMN regrant.connection_health.failed_cycles IS 'In a row';
COMMENT ON COLUMN regrant.connection_health.last_failure_class IS 'transient, rate_limited, recoverable, client_error or terminal';
COMMENT ON COLUMN regrant.connection_health.last_failure_code IS 'The provider''s code, or ours';
COMMENT ON COLUMN regrant.connection_health.last_failure_message IS 'With secrets masked';
COMMENT ON COLUMN regrant.connection_health.last_failure_at IS 'NULL after a success';
COMMENT ON COLUMN regrant.connection_health.first_failure_code IS 'What began the current trouble';
COMMENT ON COLUMN regrant.connection_health.in_doubt_since IS 'When a request left whose answer was never saved';
COMMENT ON COLUMN regrant.connection_health.needs_reauth_at IS 'Since when a person is needed';
COMMENT ON COLUMN regrant.connection_health.incident_id IS 'The incident that its refresh is waiting out';

COMMENT ON TABLE regrant.job_history IS 'Finished jobs, each kept for its kind''s keep_history';
COMMENT ON COLUMN regrant.job_history.id IS 'As it was in job_queue';
COMMENT ON COLUMN regrant.job_history.kind IS 'The name of its file in jobs/';
COMMENT ON COLUMN regrant.job_history.payload IS 'Never holds a secret';
COMMENT ON COLUMN regrant.job_history.outcome IS 'done, or discarded if its payload was unreadable';
COMMENT ON COLUMN regrant.job_history.result IS 'A few words on how it ended';
COMMENT ON COLUMN regrant.job_history.failed_runs IS 'How often it failed first';
COMMENT ON COLUMN regrant.job_history.worker IS 'The worker that finished it';
COMMENT ON COLUMN regrant.job_history.run_at IS 'When its last run was due';
COMMENT ON COLUMN regrant.job_history.started_at IS 'When that began';
COMMENT ON COLUMN regrant.job_history.finished_at IS 'When it ended';

COMMENT ON VIEW regrant.job_queue IS 'Jobs that are not finished; the rest are in job_history';
COMMENT ON COLUMN regrant.job_queue.id IS 'As in the logs';
COMMENT ON COLUMN regrant.job_queue.kind IS 'The name of its file in jobs/';
COMMENT ON COLUMN regrant.job_queue.payload IS 'NULL if it is unreadable';
COMMENT ON COLUMN regrant.job_queue.status IS 'pending or running';
COMMENT ON COLUMN regrant.job_queue.run_at IS 'Not before this';
COMMENT ON COLUMN regrant.job_queue.failed_runs IS 'So far';
COMMENT ON COLUMN regrant.job_queue.last_error IS 'Of the last failed run';
COMMENT ON COLUMN regrant.job_queue.worker IS 'Who is running it';
COMMENT ON COLUMN regrant.job_queue.started_at IS 'Since when';

COMMENT ON VIEW regrant.queue_stats IS 'Unfinished jobs by kind';
COMMENT ON COLUMN regrant.queue_stats.kind IS 'The name of its file in jobs/';
COMMENT ON COLUMN regrant.queue_stats.due IS 'Waiting for a worker';
COMMENT ON COLUMN regrant.queue_stats.delayed IS 'Waiting for their time';
COMMENT ON COLUMN regrant.queue_stats.running IS 'Held by a worker';
COMMENT ON COLUMN regrant.queue_stats.oldest_due_at IS 'How far behind the workers are';

COMMENT ON VIEW regrant.open_incidents IS 'Outages and broken credentials that affect many connections';
COMMENT ON COLUMN regrant.open_incidents.id IS 'As in connection_health.incident_id';
COMMENT ON COLUMN regrant.open_incidents.provider IS 'Of the connection that opened it';
COMMENT ON COLUMN regrant.open_incidents.circuit IS 'Client id and token host';
COMMENT ON COLUMN regrant.open_incidents.opened_at IS 'When';
COMMENT ON COLUMN regrant.open_incidents.last_error IS 'Of the latest failure';
COMMENT ON COLUMN regrant.open_incidents.next_probe_at IS 'When one refresh is next tried';
COMMENT ON COLUMN regrant.open_incidents.connections_held IS 'Due, and waiting for it to close';

COMMENT ON VIEW regrant.fleet IS 'Workers and schedulers, alive or lately so';
COMMENT ON COLUMN regrant.fleet.role IS 'worker or scheduler';
COMMENT ON COLUMN regrant.fleet.process IS 'Host and process id';
COMMENT ON COLUMN regrant.fleet.last_seen IS 'Its latest heartbeat';

COMMENT ON VIEW regrant.token_reads IS 'How often each key read each connection';
COMMENT ON COLUMN regrant.token_reads.at IS 'The end of the counting period';
COMMENT ON COLUMN regrant.token_reads.key_id IS 'As in `regrant keys list`';
COMMENT ON COLUMN regrant.token_reads.tenant_id IS 'The tenant';
COMMENT ON COLUMN regrant.token_reads.provider IS 'The provider, by its own name and never an alias';
COMMENT ON COLUMN regrant.token_reads.account_id IS 'The account within the tenant';
COMMENT ON COLUMN regrant.token_reads.reads IS 'In that period';
