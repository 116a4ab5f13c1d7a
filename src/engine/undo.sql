-- These temporary tables and procedures are the same in every script. The changes follow them.

CREATE TEMP TABLE undo_tables (
  number int PRIMARY KEY, label text, columns text[], types text[], key text[], added_columns text[], was_created boolean,
  name regclass
) ON COMMIT DROP;
CREATE TEMP TABLE undo_rows (
  id int GENERATED ALWAYS AS IDENTITY, table_number int, before text[], after text[],
  -- In a table without a key: how many equal rows the change added or removed, and how many more there were.
  copies bigint DEFAULT 1, other_copies bigint DEFAULT 0,
  -- Rows with the same link have keys that rows moved between, and are taken back together or not at all.
  -- With a link, `before` and `after` are two different rows that had one key.
  link text,
  -- Which of `before` and `after` may be a version of a row under some other key: one of the two, or `both`.
  untraced text,
  -- The values of `after` in the columns that the change itself added or converted.
  added text[],
  -- Such a row is left alone. It is here so that no row comes back under a parent that has only taken the key of its own.
  stays boolean DEFAULT false
) ON COMMIT DROP;
-- What each row is now: as `before`, as `after`, or `changed` since. In the end it may also be `undone` or in `conflict`.
CREATE TEMP TABLE undo_states (id int, table_number int, state text, places tid[], whole_row text, is_written boolean) ON COMMIT DROP;
CREATE TEMP TABLE undo_results (id int PRIMARY KEY, state text) ON COMMIT DROP;
-- The tables in which a row that was changed back may be another than the one that other rows or later values were meant for.
CREATE TEMP TABLE undo_doubts (table_number int) ON COMMIT DROP;

CREATE OR REPLACE FUNCTION pg_temp.undo_find(kind text, names text[], args text[], OUT catalog oid, OUT object oid)
LANGUAGE plpgsql AS $$
BEGIN
  IF kind = 'attachment of' THEN
    SELECT inhrelid INTO object FROM pg_inherits WHERE inhrelid = to_regclass(format('%I.%I', names[1], names[2]));
  ELSE
    SELECT classid, objid INTO catalog, object FROM pg_get_object_address(kind, names, args);
  END IF;
EXCEPTION WHEN undefined_object OR undefined_table OR undefined_function OR invalid_schema_name THEN
  object := NULL;
END $$;

-- Creates an object, unless one of that name is there.
CREATE OR REPLACE PROCEDURE pg_temp.undo_create(kind text, names text[], args text[], definition text)
LANGUAGE plpgsql AS $$
BEGIN
  IF (pg_temp.undo_find(kind, names, args)).object IS NULL THEN EXECUTE definition; END IF;
EXCEPTION WHEN foreign_key_violation OR check_violation THEN
  IF kind <> 'table constraint' THEN RAISE; END IF;
  EXECUTE regexp_replace(definition, ';\n', E' NOT VALID;\n');
  RAISE WARNING 'later rows break the constraint %, so it is back as NOT VALID', array_to_string(names, '.');
END $$;

-- Default privileges must not open a table that comes back to roles that it was closed to.
CREATE OR REPLACE PROCEDURE pg_temp.undo_revoke_all(name regclass) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE coalesce((
    SELECT string_agg(DISTINCT format('REVOKE ALL ON %s FROM %s;', name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END), '')
    FROM pg_class, aclexplode(relacl) WHERE oid = name AND grantee <> relowner), '');
END $$;

-- Drops an object, unless it holds rows or something depends on it.
CREATE OR REPLACE PROCEDURE pg_temp.undo_drop(kind text, names text[], args text[]) LANGUAGE plpgsql AS $$
DECLARE
  target text := (SELECT identity FROM pg_temp.undo_find(kind, names, args), pg_identify_object(catalog, object, 0));
  has_rows boolean;
BEGIN
  IF target IS NULL THEN RETURN; END IF;
  IF kind = 'table' THEN EXECUTE format('SELECT EXISTS (SELECT FROM %s)', target) INTO has_rows; END IF;
  IF has_rows THEN RAISE dependent_objects_still_exist; END IF;
  EXECUTE CASE kind WHEN 'table constraint' THEN format('ALTER TABLE %I.%I DROP CONSTRAINT %I', VARIADIC names)
    ELSE format('DROP %s %s', kind, target) END;
EXCEPTION WHEN dependent_objects_still_exist THEN
  RAISE WARNING 'the % % is in use, and stays', kind, target;
END $$;

-- Moves a sequence on to where it was. It never moves one back, and one that was dropped since needs nothing.
CREATE OR REPLACE PROCEDURE pg_temp.undo_advance(label text, value bigint, called boolean) LANGUAGE plpgsql AS $$
DECLARE
  name regclass := to_regclass(label);
BEGIN
  IF name IS NULL THEN RETURN; END IF;
  EXECUTE format('SELECT setval($1, $2, $3) FROM %s, pg_sequence WHERE seqrelid = $1
    AND (sign(seqincrement::numeric) * ($2::numeric - last_value), $3) > (0, is_called)', name) USING name, value, called;
END $$;

-- The query that looks up one table's rows. Values are compared as text, since not every type has an equality.
CREATE OR REPLACE FUNCTION pg_temp.undo_lookup(target pg_temp.undo_tables) RETURNS text LANGUAGE sql AS $$
  WITH c AS (
    SELECT at, name, name = ANY (target.key) AS is_key, format_type(atttypid, -1) AS type,
      atttypid = ANY ('{int2,int4,int8,text,varchar,uuid}'::regtype[]) AS is_plain,
      format('CASE num_nulls(t.%I) WHEN 0 THEN format(''%%s'', t.%1$I) END COLLATE "default"', name) AS text
    FROM unnest(target.columns) WITH ORDINALITY c(name, at) LEFT JOIN pg_attribute ON attrelid = target.name AND attname = name
  ), live AS (SELECT format('ARRAY[%s]::text[]', string_agg(text, ', ' ORDER BY at)) AS "values" FROM c
  ), added AS (
    -- A column that was added since holds a later write if it differs from what adding it gave to every row.
    SELECT string_agg(format('CASE num_nulls(t.%I) WHEN 0 THEN format(''%%s'', t.%1$I) END COLLATE "default" IS DISTINCT FROM %s',
      attname, coalesce('r.added[' || array_position(target.added_columns, attname::text COLLATE "default") || ']',
        quote_nullable(array_to_string(attmissingval, '')))), ' OR ') AS is_written
    FROM pg_attribute WHERE attrelid = target.name AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
      AND attname <> ALL (target.columns)
  )
  SELECT format($query$
    SELECT r.id, r.table_number, CASE
        WHEN count(t.ctid) = r.other_copies THEN CASE WHEN r.before IS NULL THEN 'before' WHEN r.after IS NULL THEN 'after' ELSE 'changed' END
        WHEN count(t.ctid) <> r.other_copies + r.copies THEN 'changed'
        WHEN (r.before IS NULL OR r.link IS NOT NULL AND bool_and(%1$s = r.after))
          AND count(t.ctid) FILTER (WHERE %5$s) > r.other_copies THEN 'changed'
        WHEN bool_and(%1$s = r.before) THEN 'before' WHEN bool_and(%1$s = r.after) THEN 'after' ELSE 'changed' END AS state,
      (array_agg(t.ctid %6$s))[:r.copies] AS places, min(CASE WHEN r.after IS NOT NULL THEN ROW(t.*)::text END) AS whole_row,
      bool_or(%5$s) AS is_written
    FROM pg_temp.undo_rows r LEFT JOIN ONLY %2$s t ON %3$s
    WHERE r.table_number = %4$s AND NOT r.stays GROUP BY r.id, r.table_number, r.before, r.after, r.copies, r.other_copies, r.link$query$,
    "values", target.name, coalesce(
      (SELECT string_agg(format('%s = (coalesce(r.before, r.after))[%s]', text, at)
         || CASE WHEN is_plain THEN format(' AND t.%I = (coalesce(r.before, r.after))[%s]::%s', name, at, type) ELSE '' END, ' AND ')
       FROM c WHERE is_key),
      "values" || ' = coalesce(r.before, r.after)'), target.number, coalesce(is_written, 'false'), 'ORDER BY ' || is_written)
  FROM live, added
$$;

-- Notes what each row is now. A value such as a regclass prints as it does in this script only with this search path.
CREATE OR REPLACE PROCEDURE pg_temp.undo_note_states(target pg_temp.undo_tables) LANGUAGE plpgsql SET search_path = pg_catalog AS $$
BEGIN
  EXECUTE 'INSERT INTO pg_temp.undo_states ' || pg_temp.undo_lookup(target);
END $$;

-- Notes which of the wanted rows are now as `before`, and returns the ids of the others.
CREATE OR REPLACE FUNCTION pg_temp.undo_note_outcomes(target pg_temp.undo_tables, wanted text, skipped int[], OUT refused int[])
LANGUAGE plpgsql SET search_path = pg_catalog AS $$
BEGIN
  EXECUTE format('WITH put AS (INSERT INTO pg_temp.undo_states SELECT id, table_number,
      CASE state WHEN ''before'' THEN ''undone'' ELSE ''conflict'' END, places
      FROM (%s) now WHERE id IN (SELECT id FROM %s) RETURNING id, state)
    SELECT array_agg(id) FROM put WHERE state = ''conflict''', pg_temp.undo_lookup(target), wanted) INTO refused USING skipped;
END $$;

-- A table's name alone may stand for a built-in type, such as `box`.
CREATE OR REPLACE FUNCTION pg_temp.undo_row_type(name regclass) RETURNS regtype LANGUAGE sql AS $$
  SELECT reltype::regtype FROM pg_class WHERE oid = name
$$;

-- Replaces the rows that are as `after` by those of `before`, and returns the ids of those that a unique key kept out.
CREATE OR REPLACE FUNCTION pg_temp.undo_replace(target pg_temp.undo_tables, skipped int[]) RETURNS int[] LANGUAGE plpgsql AS $$
DECLARE
  wanted text := format('pg_temp.undo_states s JOIN pg_temp.undo_rows r USING (id)
    WHERE s.table_number = %s AND s.state = ''after'' AND s.id NOT IN (SELECT unnest($1))', target.number);
  -- Postgres allows no ON CONFLICT on these tables, so there a conflict fails the script.
  on_conflict text := CASE WHEN NOT EXISTS (SELECT FROM pg_index WHERE indrelid = target.name AND NOT indimmediate)
    AND NOT EXISTS (SELECT FROM pg_rewrite WHERE ev_class = target.name) THEN 'ON CONFLICT DO NOTHING' END;
  statement text;
BEGIN
  EXECUTE format('DELETE FROM ONLY %s WHERE ctid = ANY (ARRAY(SELECT unnest(places) FROM %s AND r.after IS NOT NULL))',
    target.name, wanted) USING skipped;
  -- A column that was added since keeps its value in a row that is there, and gets its default in one that comes back.
  FOR statement IN
    SELECT format('INSERT INTO %s %s OVERRIDING SYSTEM VALUE SELECT %s FROM
        (SELECT r.*, s.whole_row FROM %s AND r.before IS NOT NULL AND (r.after IS NOT NULL AND r.link IS NULL) = %L) r,
        generate_series(1, r.copies) copy ORDER BY r.id %s',
      target.name, '(' || string_agg(quote_ident(attname), ', ' ORDER BY attnum) || ')',
      string_agg(CASE WHEN attname = ANY (target.columns)
        THEN format('r.before[%s]::%s', array_position(target.columns, attname::text COLLATE "default"), format_type(atttypid, -1))
        WHEN attname IS NOT NULL THEN format('(r.whole_row::%s).%I', pg_temp.undo_row_type(target.name), attname) END, ', ' ORDER BY attnum),
      wanted, is_there, on_conflict)
    FROM unnest(ARRAY[true, false]) is_there LEFT JOIN pg_attribute ON attrelid = target.name AND attnum > 0
      AND NOT attisdropped AND attgenerated = '' AND (is_there OR attname = ANY (target.columns))
    GROUP BY is_there ORDER BY is_there DESC
  LOOP
    EXECUTE statement USING skipped;
  END LOOP;
  RETURN pg_temp.undo_note_outcomes(target, wanted, skipped);
END $$;

-- The condition that the change removed the row `r` of `target`, or gave it other values in these columns.
CREATE OR REPLACE FUNCTION pg_temp.undo_differs(target pg_temp.undo_tables, relation oid, numbers int2[]) RETURNS text LANGUAGE sql AS $$
  SELECT concat('(r.after IS NULL', string_agg(format(' OR r.before[%s] IS DISTINCT FROM r.after[%1$s]', at), ''), ')')
  FROM unnest(target.columns) WITH ORDINALITY c(name, at) JOIN pg_attribute ON attrelid = relation AND attname = name
  WHERE attnum = ANY (numbers)
$$;

-- The query for the referenced values that the change took from parents, and that those have not got back.
CREATE OR REPLACE FUNCTION pg_temp.undo_lost_parents(parent oid, numbers int2[]) RETURNS text LANGUAGE sql AS $$
  SELECT string_agg(format('SELECT %s FROM pg_temp.undo_rows r WHERE r.table_number = %s AND r.before IS NOT NULL
      AND (r.link IS NOT NULL OR %s)
      AND NOT EXISTS (SELECT FROM pg_temp.undo_states s WHERE s.id = r.id AND s.state IN (''before'', ''undone''))',
    list, t.number, pg_temp.undo_differs(t, parent, numbers)), ' UNION ALL ')
  FROM pg_temp.undo_tables t, LATERAL (
    SELECT string_agg(format('r.before[%s]::%s AS %I', at, format_type(atttypid, -1), attname), ', ' ORDER BY attnum) AS list
    FROM unnest(t.columns) WITH ORDINALITY c(name, at) JOIN pg_attribute ON attrelid = parent AND attname = c.name
    WHERE attnum = ANY (numbers) HAVING count(*) = cardinality(numbers)) referenced
  WHERE parent IN (SELECT t.name UNION SELECT relid FROM pg_partition_ancestors(t.name))
$$;

-- The ids of the rows whose undoing has broken a foreign key: a row without its own parent, or a parent that is still needed.
-- A parent is needed too if another row gets its key back, and a row that the script did not put there refers to that key.
-- The planner may take thousands of these rows for one, and a nested loop is then quadratic. Ruling loops out inflates the
-- costs that start JIT compilation.
CREATE OR REPLACE FUNCTION pg_temp.undo_orphans(skipped int[]) RETURNS int[] LANGUAGE plpgsql
SET enable_nestloop = off SET jit = off AS $$
DECLARE
  link record;
  children text;
  is_doubtful boolean;
  ids int[];
  orphans int[] := '{}';
BEGIN
  FOR link IN
    SELECT t.number, t.name, is_child, pg_temp.undo_lost_parents(confrelid, confkey) AS lost_parents,
      pg_temp.undo_differs(t, confrelid, confkey) AS parent_differs,
      -- NOT VALID tolerates old orphans: those of a table that this script made again, and those whose reference stays the same.
      CASE WHEN convalidated THEN 'true' WHEN age(k.xmin) <= 0 THEN 'false'
        ELSE pg_temp.undo_differs(t, conrelid, conkey) END AS needs_parent,
      (SELECT CASE relkind WHEN 'r' THEN 'ONLY ' ELSE '' END || oid::regclass FROM pg_class WHERE oid = conrelid) AS child,
      (SELECT CASE relkind WHEN 'r' THEN 'ONLY ' ELSE '' END || oid::regclass FROM pg_class WHERE oid = confrelid) AS parent,
      (SELECT ARRAY[string_agg(format('p.%I OPERATOR(%s.%s) c.%I', p.attname, oprnamespace::regnamespace, oprname, c.attname), ' AND '),
           string_agg(DISTINCT format('c.%I', c.attname), ', ')]
         FROM unnest(conkey, confkey, conpfeqop) pair(child, parent, equals) JOIN pg_operator o ON o.oid = equals
         JOIN pg_attribute c ON c.attrelid = conrelid AND c.attnum = child
         JOIN pg_attribute p ON p.attrelid = confrelid AND p.attnum = parent) AS sql
    FROM pg_temp.undo_tables t, unnest(ARRAY[true, false]) is_child, pg_constraint k
    WHERE contype = 'f' AND conparentid = 0 AND (NOT is_child OR to_jsonb(k) ->> 'conenforced' IS DISTINCT FROM 'false')
      AND CASE WHEN is_child THEN conrelid ELSE confrelid END IN (SELECT t.name UNION SELECT relid FROM pg_partition_ancestors(t.name))
  LOOP
    children := format('SELECT array_agg(s.id) FROM pg_temp.undo_states s JOIN ONLY %s c ON c.ctid = s.places[1]
      JOIN pg_temp.undo_rows r ON r.id = s.id AND r.before IS NOT NULL WHERE s.table_number = %s AND s.state = ''undone''
      AND num_nulls(%s) = 0', link.name, link.number, link.sql[2]);
    -- A later row that took the key of a parent is another parent.
    IF link.is_child AND link.lost_parents IS NOT NULL THEN
      EXECUTE format('WITH p AS MATERIALIZED (%s) %s AND EXISTS (SELECT FROM p WHERE %s)', link.lost_parents, children, link.sql[1]) INTO ids;
      orphans := orphans || ids;
    END IF;
    EXECUTE CASE WHEN link.is_child
      THEN format('%s AND %s AND NOT EXISTS (SELECT FROM %s p WHERE %s)', children, link.needs_parent, link.parent, link.sql[1])
      ELSE format('SELECT array_agg(s.id) FROM (SELECT id, whole_row::%s AS old FROM pg_temp.undo_states WHERE table_number = %s
          AND state = ''after'' AND whole_row IS NOT NULL AND id NOT IN (SELECT unnest($1)) OFFSET 0) s, LATERAL (SELECT (s.old).*) p
        WHERE EXISTS (SELECT FROM %s c WHERE %s AND NOT EXISTS (SELECT FROM %s p WHERE %4$s))',
        pg_temp.undo_row_type(link.name), link.number, link.child, link.sql[1], link.parent) END INTO ids USING skipped;
    orphans := orphans || ids;
    CONTINUE WHEN link.is_child;
    EXECUTE format('WITH c AS MATERIALIZED (SELECT %s FROM %s c WHERE NOT EXISTS (
        SELECT FROM (SELECT name::oid, unnest(places) FROM pg_temp.undo_tables JOIN pg_temp.undo_states ON table_number = number
          JOIN pg_temp.undo_rows USING (id) WHERE state = ''undone'' AND before IS NOT NULL) put(relation, place)
        WHERE put.relation = c.tableoid AND put.place = c.ctid))
      SELECT array_agg(s.id) FILTER (WHERE s.link IS NOT NULL), bool_or(s.link IS NULL)
      FROM (SELECT id, link, whole_row::%s AS old FROM pg_temp.undo_states s JOIN pg_temp.undo_rows r USING (id)
        WHERE s.table_number = %s AND state = ''after'' AND (link IS NOT NULL OR untraced = ''both'') AND r.before IS NOT NULL
          AND NOT %s AND id NOT IN (SELECT unnest($1)) OFFSET 0) s, LATERAL (SELECT (s.old).*) p
      WHERE EXISTS (SELECT FROM c WHERE %s)', link.sql[2], link.child,
      pg_temp.undo_row_type(link.name), link.number, link.parent_differs, link.sql[1]) INTO ids, is_doubtful USING skipped;
    orphans := orphans || ids;
    IF is_doubtful THEN INSERT INTO pg_temp.undo_doubts VALUES (link.number); END IF;
  END LOOP;
  RETURN orphans;
END $$;

-- Fails if a column has another type by now, since its values may have been converted and those in this script were not.
CREATE OR REPLACE PROCEDURE pg_temp.undo_check_types() LANGUAGE plpgsql SET search_path = pg_catalog AS $$
DECLARE
  it record;
  integers text[] := '{smallint,integer,bigint}';
BEGIN
  FOR it IN
    SELECT format('the column %I of %s has the type %s, and had %s', attname, label, live, was) AS message,
      array_position(integers, was) < array_position(integers, live) OR was ~ '^(text|character varying(\(\d+\))?)$' AND (
        live IN ('text', 'character varying') OR
        substring(was FROM '\d+')::int < substring(live FROM '^character varying\((\d+)\)$')::int) AS is_wider
    FROM pg_temp.undo_tables t, unnest(t.columns, t.types) c(name, was), pg_attribute, format_type(atttypid, atttypmod) live
    WHERE attrelid = t.name AND attname = c.name AND live <> was ORDER BY label, attnum
  LOOP
    IF it.is_wider IS NOT TRUE THEN
      RAISE '%', it.message USING HINT = 'If its values mean the same as before, change its type in this script. Else convert them there too.';
    END IF;
    RAISE WARNING '%; if its values were converted since, those that come back are not', it.message;
  END LOOP;
END $$;

-- Takes back every row that is still as the change left it, and that conflicts with no later write.
CREATE OR REPLACE PROCEDURE pg_temp.undo_apply() LANGUAGE plpgsql AS $$
DECLARE
  target pg_temp.undo_tables;
  skipped int[];
  conflicts int[];
  switch_off text;
  switch_on text;
  missing text;
BEGIN
  UPDATE pg_temp.undo_tables SET name = to_regclass(label);
  DELETE FROM pg_temp.undo_tables WHERE name IS NULL
    AND (was_created OR NOT EXISTS (SELECT FROM pg_temp.undo_rows WHERE table_number = number AND NOT stays));
  SELECT CASE WHEN name IS NULL THEN 'table ' ELSE format('column %I of ', wanted) END || label INTO missing
  FROM pg_temp.undo_tables LEFT JOIN unnest(columns) wanted ON true
  WHERE name IS NULL OR wanted NOT IN (SELECT attname::text COLLATE "default" FROM pg_attribute WHERE attrelid = name);
  IF FOUND THEN
    RAISE 'the % is not in this database', missing USING HINT = 'If it was renamed since, change its name in this script.';
  END IF;
  CALL pg_temp.undo_check_types();
  -- What triggers and cascades did is among the rows already, so none may fire. Deferrable keys must still be checked.
  SET LOCAL session_replication_role = replica;
  SET CONSTRAINTS ALL IMMEDIATE;
  SELECT string_agg(format('ALTER TABLE %s %s TRIGGER %I;', name, CASE WHEN tgisinternal THEN 'ENABLE ALWAYS' ELSE 'DISABLE' END, tgname), ''),
    string_agg(format('ALTER TABLE %s ENABLE %s TRIGGER %I;', name, CASE tgenabled WHEN 'A' THEN 'ALWAYS' WHEN 'R' THEN 'REPLICA' END, tgname), '')
  INTO switch_off, switch_on FROM pg_temp.undo_tables JOIN pg_trigger ON tgrelid = name
  WHERE CASE WHEN tgisinternal THEN tgfoid = 'unique_key_recheck'::regproc AND tgenabled = 'O' ELSE tgenabled IN ('A', 'R') END;
  EXECUTE coalesce(switch_off, '');
  ANALYZE pg_temp.undo_rows (id, table_number, link, untraced, stays);
  LOOP
    DELETE FROM pg_temp.undo_states;
    FOR target IN SELECT * FROM pg_temp.undo_tables LOOP
      CALL pg_temp.undo_note_states(target);
    END LOOP;
    ANALYZE pg_temp.undo_states (id, table_number, state);
    -- Where a row took the key of an equal one, only the rest of its group shows whether it has gone back.
    UPDATE pg_temp.undo_states s SET state = 'after' FROM pg_temp.undo_rows r
    WHERE r.id = s.id AND state = 'before' AND r.link IS NOT NULL AND r.before = r.after
      AND NOT EXISTS (SELECT FROM pg_temp.undo_results earlier WHERE earlier.id = r.id AND earlier.state = 'undone')
      AND NOT EXISTS (SELECT FROM pg_temp.undo_rows other JOIN pg_temp.undo_states its USING (id)
        WHERE other.link = r.link AND its.state = 'before' AND other.before IS DISTINCT FROM other.after);
    UPDATE pg_temp.undo_states SET state = 'changed' WHERE id IN (SELECT id FROM pg_temp.undo_rows WHERE link IN (
      SELECT link FROM pg_temp.undo_rows JOIN pg_temp.undo_states USING (id) WHERE link IS NOT NULL GROUP BY link HAVING min(state) <> max(state)));
    -- Each attempt that meets conflicts is rolled back, and the next leaves those rows out.
    skipped := '{}';
    LOOP
      BEGIN
        conflicts := '{}';
        FOR target IN SELECT * FROM pg_temp.undo_tables LOOP
          conflicts := conflicts || pg_temp.undo_replace(target, skipped);
        END LOOP;
        ANALYZE pg_temp.undo_states (id, table_number, state);
        IF conflicts = '{}' THEN conflicts := pg_temp.undo_orphans(skipped); END IF;
        EXIT WHEN conflicts = '{}';
        RAISE SQLSTATE 'UNDO1';
      EXCEPTION WHEN SQLSTATE 'UNDO1' THEN
        skipped := skipped || conflicts || ARRAY(SELECT id FROM pg_temp.undo_rows
          WHERE link IN (SELECT link FROM pg_temp.undo_rows WHERE id IN (SELECT unnest(conflicts))));
      END;
    END LOOP;
    INSERT INTO pg_temp.undo_doubts SELECT DISTINCT r.table_number FROM pg_temp.undo_states JOIN pg_temp.undo_rows r USING (id)
    WHERE state = 'after' AND is_written AND untraced = 'both' AND id NOT IN (SELECT unnest(skipped));
    INSERT INTO pg_temp.undo_results AS earlier
    SELECT id, CASE WHEN bool_or(state = 'undone') THEN 'undone' WHEN min(state) = 'after' THEN 'conflict' ELSE min(state) END
    FROM pg_temp.undo_states GROUP BY id
    ON CONFLICT (id) DO UPDATE SET state = excluded.state WHERE earlier.state <> 'undone';
    -- What was undone may have cleared the way for a row that was left out. A second run must find nothing to do.
    EXIT WHEN skipped = '{}' OR NOT EXISTS (SELECT FROM pg_temp.undo_states WHERE state = 'undone');
  END LOOP;
  EXECUTE coalesce(switch_on, '');
  SET LOCAL session_replication_role = DEFAULT;
END $$;

-- Warns of each sequence that has yet to hand out a value that came back. The two states do not show a sequence that was set
-- back later, or by `setval` in the one transaction between them. It is not moved, since the value may have been chosen by hand.
CREATE OR REPLACE PROCEDURE pg_temp.undo_check_sequences() LANGUAGE plpgsql AS $$
DECLARE
  it record;
  furthest numeric;
BEGIN
  FOR it IN
    SELECT number, label, seqrelid::regclass AS name, sign(seqincrement::numeric) AS direction, seqmin, seqmax,
      array_position(columns, attname::text COLLATE "default") AS at
    FROM pg_temp.undo_tables t, pg_sequence JOIN pg_depend ON classid = 'pg_class'::regclass AND objid = seqrelid AND refclassid = classid
      JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid AND atttypid = ANY ('{int2,int4,int8}'::regtype[])
    WHERE refobjid IN (SELECT t.name UNION SELECT relid FROM pg_partition_ancestors(t.name)) ORDER BY label, attnum
  LOOP
    EXECUTE format('SELECT $3 * max($3 * before[$2]::numeric) FROM pg_temp.undo_rows JOIN pg_temp.undo_results USING (id), %s
      WHERE state = ''undone'' AND CASE WHEN table_number = $1 AND before[$2] IS DISTINCT FROM after[$2]
        THEN before[$2]::numeric BETWEEN $4 AND $5 AND $3 * (before[$2]::numeric - last_value) >= is_called::int END', it.name)
    INTO furthest USING it.number, it.at, it.direction, it.seqmin, it.seqmax;
    IF furthest IS NOT NULL THEN
      RAISE WARNING '%: a row that came back has a value that its sequence has yet to reach; to skip it, run SELECT setval(%, %)',
        it.label, quote_literal(it.name), furthest;
    END IF;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION pg_temp.undo_report()
RETURNS TABLE ("table" text, undone int, already_undone int, changed_since int, in_conflict int) LANGUAGE plpgsql AS $$
DECLARE
  it record;
BEGIN
  CALL pg_temp.undo_check_sequences();
  -- A change of a key that left no trace looks like changes to two rows, of which only one may have been taken back.
  -- Where every key has a row on both sides, updates in place are far likelier.
  FOR it IN
    SELECT coalesce(pg_partition_root(name), name) AS root,
      bool_or(untraced <> 'both' OR before IS NULL OR after IS NULL) AS has_changed_keys,
      bool_or(untraced <> 'after' AND state = 'undone') AND bool_or(untraced <> 'before' AND state <> 'undone') AS may_double,
      bool_or(untraced <> 'before' AND state = 'undone') AND bool_or(untraced <> 'after' AND state IN ('changed', 'conflict')) AS may_lose,
      bool_or(number IN (SELECT table_number FROM pg_temp.undo_doubts)) AS may_mix
    FROM pg_temp.undo_tables JOIN pg_temp.undo_rows ON table_number = number JOIN pg_temp.undo_results USING (id)
    GROUP BY 1 HAVING count(untraced) > 0 ORDER BY 1
  LOOP
    IF it.has_changed_keys AND it.may_double THEN
      RAISE WARNING '%: look for duplicates, since a row that came back may be an older version of one that was changed again', it.root;
    END IF;
    IF it.has_changed_keys AND it.may_lose THEN
      RAISE WARNING '%: look for missing rows, since a row that was taken back may be a newer version of one that could not come back', it.root;
    END IF;
    IF it.may_mix THEN
      RAISE WARNING '%: check later references and added columns, since a row that was changed back may have been another with the same key', it.root;
    END IF;
  END LOOP;
  FOR "table", undone, already_undone, changed_since, in_conflict IN
    SELECT label, sum(copies * (state = 'undone')::int), sum(copies * (state = 'before')::int),
      sum(copies * (state = 'changed')::int), sum(copies * (state = 'conflict')::int)
    FROM pg_temp.undo_tables JOIN pg_temp.undo_rows ON table_number = number JOIN pg_temp.undo_results USING (id) GROUP BY 1 ORDER BY 1
  LOOP
    IF changed_since + in_conflict > 0 THEN
      RAISE WARNING '%: % rows are left as they are: % were changed since, and % conflict with later writes',
        "table", changed_since + in_conflict, changed_since, in_conflict;
    END IF;
    RETURN NEXT;
  END LOOP;
END $$;

-- The changes.
