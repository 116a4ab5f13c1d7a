// The queries that print the definition of each kind of object, in the order in which the kinds are created.
//
// Each gives the object's OID, its SQL, and the table that it is a part of, if any. What an extension or another object
// makes by itself is filtered out in schema.mjs.

/** @typedef {{ kind: string, catalog: string, query: string, afterRows?: boolean }} Definition */

/** Objects with a lower OID come with Postgres. */
export const FIRST_USER_OID = 16384

const qualified = (/** @type {string} */ catalog, /** @type {string} */ oid) =>
  `(pg_identify_object('${catalog}'::regclass, ${oid}, 0)).identity`

const collate = (/** @type {string} */ collation, /** @type {string} */ type) => `
  CASE WHEN ${collation} NOT IN (0, (SELECT typcollation FROM pg_type base WHERE base.oid = ${type}))
    THEN ' COLLATE ' || ${qualified('pg_collation', collation)} END`

const roleName = (/** @type {string} */ oid) => `CASE ${oid} WHEN 0 THEN 'PUBLIC' ELSE ${oid}::regrole::text END`

const STORAGE_OPTIONS = `' WITH (' || (SELECT string_agg(format('%I = %L', option_name, option_value), ', ')
  FROM pg_options_to_table(c.reloptions)) || ')'`

const SEQUENCE_OPTIONS = `format('INCREMENT %s MINVALUE %s MAXVALUE %s START %s CACHE %s%s',
  seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN seqcycle THEN ' CYCLE' END)`

const COLUMN = `concat(quote_ident(attname), ' ', format_type(atttypid, atttypmod), ${collate('attcollation', 'atttypid')},
  (SELECT format(CASE attgenerated WHEN '' THEN ' DEFAULT %s' WHEN 's' THEN ' GENERATED ALWAYS AS (%s) STORED'
     ELSE ' GENERATED ALWAYS AS (%s) VIRTUAL' END, pg_get_expr(adbin, adrelid))
   FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum),
  (SELECT format(' GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)',
     CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, seqrelid::regclass, ${SEQUENCE_OPTIONS})
   FROM pg_depend JOIN pg_sequence ON seqrelid = objid AND classid = 'pg_class'::regclass
   WHERE refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i'),
  CASE WHEN attnotnull AND NOT EXISTS (
    SELECT FROM pg_constraint WHERE conrelid = attrelid AND contype = 'n' AND conkey[1] = attnum AND NOT convalidated)
    THEN ' NOT NULL' END)`

const columns = (/** @type {string} */ relation) => `(SELECT string_agg(E'\\n  ' || ${COLUMN}, ',' ORDER BY attnum)
  FROM pg_attribute WHERE attrelid = ${relation} AND attnum > 0 AND NOT attisdropped)`

// Some releases of PGlite keep options of their own on columns, which no other Postgres accepts.
const COLUMN_OPTIONS = `(SELECT string_agg(format(E'\\nALTER TABLE ONLY %s ALTER %I SET %s;', c.oid::regclass, attname, setting),
    '' ORDER BY attnum, setting)
  FROM pg_attribute JOIN pg_type t ON t.oid = atttypid, unnest(ARRAY[
    'STATISTICS ' || nullif(attstattarget, -1),
    (SELECT '(' || string_agg(option, ', ') || ')' FROM unnest(attoptions) option WHERE option ~ '^n_distinct'),
    'STORAGE ' || CASE nullif(attstorage, typstorage)
      WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' WHEN 'x' THEN 'EXTENDED' END]) setting
  WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND setting IS NOT NULL)`

const enabled = (/** @type {string} */ state) =>
  `CASE ${state} WHEN 'D' THEN 'DISABLE' WHEN 'A' THEN 'ENABLE ALWAYS' WHEN 'R' THEN 'ENABLE REPLICA' END`

const indexUses = (/** @type {string} */ index) => `(SELECT concat(
    CASE WHEN indisreplident THEN format(E'\\nALTER TABLE %s REPLICA IDENTITY USING INDEX %I;', indrelid::regclass, relname) END,
    CASE WHEN indisclustered THEN format(E'\\nALTER TABLE %s CLUSTER ON %I;', indrelid::regclass, relname) END)
  FROM pg_index own JOIN pg_class ON pg_class.oid = own.indexrelid WHERE own.indexrelid = ${index})`

const constraints = (/** @type {string} */ condition) => `
  SELECT oid, format('ALTER TABLE %s ADD CONSTRAINT %I %s;%s', conrelid::regclass, conname, pg_get_constraintdef(oid),
    CASE WHEN contype <> 'f' THEN ${indexUses('conindid')} END), conrelid
  FROM pg_constraint WHERE conrelid <> 0 AND ${condition}`

/** @type {Definition[]} */
export const DEFINITIONS = [
  { kind: 'role', catalog: 'pg_authid', query: `
    SELECT oid, 'DO ' || quote_literal(format('BEGIN IF to_regrole(%L) IS NULL THEN CREATE ROLE %I%s%s; END IF; END',
      quote_ident(rolname), rolname, CASE WHEN NOT rolinherit THEN ' NOINHERIT' END,
      CASE WHEN rolbypassrls THEN ' BYPASSRLS' END)) || ';', 0 FROM pg_authid` },
  { kind: 'membership', catalog: 'pg_auth_members', query: `
    SELECT oid, format('GRANT %s TO %s%s;', roleid::regrole, member::regrole,
      CASE WHEN admin_option THEN ' WITH ADMIN OPTION' END), 0 FROM pg_auth_members WHERE member >= ${FIRST_USER_OID}` },
  { kind: 'schema', catalog: 'pg_namespace', query: `
    SELECT oid, format('CREATE SCHEMA IF NOT EXISTS %I;', nspname), 0 FROM pg_namespace WHERE nspname !~ '^pg_'` },
  { kind: 'extension', catalog: 'pg_extension', query: `
    SELECT oid, format('CREATE EXTENSION IF NOT EXISTS %I SCHEMA %s;', extname, extnamespace::regnamespace), 0
    FROM pg_extension` },
  { kind: 'collation', catalog: 'pg_collation', query: `
    SELECT oid, format('CREATE COLLATION %s (%s);', ${qualified('pg_collation', 'oid')}, concat_ws(', ',
      'provider = ' || CASE collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
      'locale = ' || quote_literal(coalesce(to_jsonb(c) ->> 'colllocale', to_jsonb(c) ->> 'colliculocale')),
      'lc_collate = ' || quote_literal(collcollate), 'lc_ctype = ' || quote_literal(collctype),
      'rules = ' || quote_literal(collicurules), 'deterministic = ' || collisdeterministic)), 0 FROM pg_collation c` },
  { kind: 'type', catalog: 'pg_type', query: `
    SELECT t.oid, CASE typtype
      WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s);', t.oid::regtype,
        (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
      WHEN 'c' THEN format(E'CREATE TYPE %s AS (%s\\n);', t.oid::regtype, ${columns('typrelid')})
      WHEN 'r' THEN (SELECT format('CREATE TYPE %s AS RANGE (%s);', t.oid::regtype, concat_ws(', ',
          'subtype = ' || rngsubtype::regtype, 'multirange_type_name = ' || rngmultitypid::regtype,
          'collation = ' || ${qualified('pg_collation', 'nullif(rngcollation, 0)')}, 'subtype_diff = ' || nullif(rngsubdiff, 0)::regproc,
          (SELECT format('subtype_opclass = %s.%I', opcnamespace::regnamespace, opcname) FROM pg_opclass WHERE oid = rngsubopc)))
        FROM pg_range WHERE rngtypid = t.oid)
      ELSE concat('CREATE DOMAIN ', t.oid::regtype, ' AS ', format_type(typbasetype, typtypmod),
        ${collate('t.typcollation', 't.typbasetype')}, ' DEFAULT ' || pg_get_expr(typdefaultbin, 0),
        CASE WHEN typnotnull THEN ' NOT NULL' END, ';') END, 0
    FROM pg_type t WHERE typtype IN ('e', 'c', 'r', 'd')` },
  { kind: 'function', catalog: 'pg_proc', query: `
    SELECT oid, rtrim(pg_get_functiondef(oid), E'\\n') || ';', 0 FROM pg_proc WHERE prokind <> 'a'` },
  { kind: 'aggregate', catalog: 'pg_proc', query: `
    SELECT oid, format('CREATE AGGREGATE %s.%I(%s) (%s);', pronamespace::regnamespace, proname,
      coalesce(nullif(pg_get_function_arguments(oid), ''), '*'), concat_ws(', ',
      'sfunc = ' || aggtransfn, 'stype = ' || aggtranstype::regtype, 'initcond = ' || quote_literal(agginitval),
      'finalfunc = ' || nullif(aggfinalfn, 0)::regproc, CASE WHEN aggfinalextra THEN 'finalfunc_extra' END,
      'combinefunc = ' || nullif(aggcombinefn, 0)::regproc,
      'parallel = ' || CASE proparallel WHEN 's' THEN 'safe' WHEN 'r' THEN 'restricted' END)), 0
    FROM pg_proc JOIN pg_aggregate ON aggfnoid = oid
    WHERE aggkind = 'n' AND aggmtransfn = 0 AND aggserialfn = 0 AND aggsortop = 0` },
  { kind: 'cast', catalog: 'pg_cast', query: `
    SELECT oid, format('CREATE CAST (%s AS %s) %s%s;', castsource::regtype, casttarget::regtype,
      CASE castmethod WHEN 'f' THEN 'WITH FUNCTION ' || castfunc::regprocedure WHEN 'i' THEN 'WITH INOUT' ELSE 'WITHOUT FUNCTION' END,
      CASE castcontext WHEN 'a' THEN ' AS ASSIGNMENT' WHEN 'i' THEN ' AS IMPLICIT' END), 0 FROM pg_cast` },
  { kind: 'dictionary', catalog: 'pg_ts_dict', query: `
    SELECT oid, format('CREATE TEXT SEARCH DICTIONARY %s (template = %s%s);', oid::regdictionary,
      ${qualified('pg_ts_template', 'dicttemplate')}, ', ' || dictinitoption), 0 FROM pg_ts_dict` },
  { kind: 'search configuration', catalog: 'pg_ts_config', query: `
    SELECT oid, format('CREATE TEXT SEARCH CONFIGURATION %s (parser = %s);%s', oid::regconfig, ${qualified('pg_ts_parser', 'cfgparser')},
      (SELECT string_agg(format(E'\\nALTER TEXT SEARCH CONFIGURATION %s ADD MAPPING FOR %I WITH %s;', c.oid::regconfig, alias, list),
         '' ORDER BY tokid)
       FROM ts_token_type(cfgparser), LATERAL (SELECT string_agg(mapdict::regdictionary::text, ', ' ORDER BY mapseqno) list
         FROM pg_ts_config_map WHERE mapcfg = c.oid AND maptokentype = tokid) dictionaries WHERE list IS NOT NULL)), 0
    FROM pg_ts_config c` },
  { kind: 'sequence', catalog: 'pg_class', query: `
    SELECT seqrelid, format('CREATE SEQUENCE %s AS %s %s;', seqrelid::regclass, seqtypid::regtype, ${SEQUENCE_OPTIONS}),
      coalesce((SELECT refobjid FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = seqrelid AND deptype = 'a'), 0)
    FROM pg_sequence` },
  { kind: 'table', catalog: 'pg_class', query: `
    SELECT c.oid, concat('CREATE ', CASE relpersistence WHEN 'u' THEN 'UNLOGGED ' END, 'TABLE ', c.oid::regclass,
      ' (', ${columns('c.oid')}, E'\\n)', ' PARTITION BY ' || pg_get_partkeydef(c.oid), ${STORAGE_OPTIONS}, ';', ${COLUMN_OPTIONS},
      (SELECT string_agg(format(E'\\nALTER SEQUENCE %s OWNED BY %s.%I;', objid::regclass, c.oid::regclass, attname), '' ORDER BY attnum)
       FROM pg_depend JOIN pg_sequence ON seqrelid = objid JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
       WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND refobjid = c.oid AND deptype = 'a'),
      (SELECT string_agg(format(E'\\nALTER TABLE %s %s;', c.oid::regclass, setting), '') FROM unnest(ARRAY[
         CASE WHEN relrowsecurity THEN 'ENABLE ROW LEVEL SECURITY' END, CASE WHEN relforcerowsecurity THEN 'FORCE ROW LEVEL SECURITY' END,
         'REPLICA IDENTITY ' || CASE relreplident WHEN 'f' THEN 'FULL' WHEN 'n' THEN 'NOTHING' END]) setting
       WHERE setting IS NOT NULL)), c.oid
    FROM pg_class c WHERE relkind IN ('r', 'p')` },

  { kind: 'domain constraint', catalog: 'pg_constraint', query: `
    SELECT oid, format('ALTER DOMAIN %s ADD CONSTRAINT %I %s;', contypid::regtype, conname, pg_get_constraintdef(oid)), 0
    FROM pg_constraint WHERE contypid <> 0 AND contype = 'c'`, afterRows: true },
  { kind: 'constraint', catalog: 'pg_constraint', afterRows: true,
    query: constraints("(contype IN ('c', 'p', 'u', 'x') OR contype = 'n' AND NOT convalidated)") },
  { kind: 'index', catalog: 'pg_class', afterRows: true, query: `
    SELECT indexrelid, concat(pg_get_indexdef(indexrelid), ';', ${indexUses('i.indexrelid')}), indrelid
    FROM pg_index i JOIN pg_class t ON t.oid = indrelid WHERE relkind <> 't'` },
  // Each partition is made as a table of its own. Attaching it then adopts its indexes, under their own names.
  { kind: 'attachment', catalog: 'pg_class', afterRows: true, query: `
    SELECT oid, string_agg(CASE WHEN relispartition
      THEN format('ALTER TABLE %s ATTACH PARTITION %s %s;', inhparent::regclass, oid::regclass, pg_get_expr(relpartbound, oid))
      ELSE format('ALTER TABLE %s INHERIT %s;', oid::regclass, inhparent::regclass) END, E'\\n' ORDER BY inhseqno), oid
    FROM pg_class JOIN pg_inherits ON inhrelid = oid WHERE relkind IN ('r', 'p') GROUP BY oid` },
  { kind: 'foreign key', catalog: 'pg_constraint', afterRows: true, query: constraints("contype = 'f' AND conparentid = 0") },
  { kind: 'view', catalog: 'pg_class', afterRows: true, query: `
    SELECT oid, concat('CREATE ', CASE relkind WHEN 'm' THEN 'MATERIALIZED ' END, 'VIEW ', oid::regclass, ${STORAGE_OPTIONS},
      E' AS\\n', rtrim(pg_get_viewdef(oid), ';'), CASE relkind WHEN 'm' THEN ' WITH NO DATA' END, ';',
      (SELECT string_agg(format(E'\\nALTER VIEW %s ALTER %I SET DEFAULT %s;', c.oid::regclass, attname, pg_get_expr(adbin, adrelid)),
         '' ORDER BY attnum) FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum WHERE adrelid = c.oid)), oid
    FROM pg_class c WHERE relkind IN ('v', 'm')` },
  { kind: 'trigger', catalog: 'pg_trigger', afterRows: true, query: `
    SELECT oid, concat(pg_get_triggerdef(oid), ';',
      E'\\nALTER TABLE ' || tgrelid::regclass || ' ' || ${enabled('tgenabled')} || ' TRIGGER ' || quote_ident(tgname) || ';'), tgrelid
    FROM pg_trigger WHERE NOT tgisinternal AND tgparentid = 0` },
  { kind: 'rule', catalog: 'pg_rewrite', afterRows: true, query: `
    SELECT oid, concat(pg_get_ruledef(oid),
      E'\\nALTER TABLE ' || ev_class::regclass || ' ' || ${enabled('ev_enabled')} || ' RULE ' || quote_ident(rulename) || ';'), ev_class
    FROM pg_rewrite WHERE rulename <> '_RETURN'` },
  { kind: 'policy', catalog: 'pg_policy', afterRows: true, query: `
    SELECT oid, concat('CREATE POLICY ', quote_ident(polname), ' ON ', polrelid::regclass,
      CASE WHEN NOT polpermissive THEN ' AS RESTRICTIVE' END,
      ' FOR ' || CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' END,
      ' TO ', (SELECT string_agg(${roleName('member')}, ', ') FROM unnest(polroles) member),
      ' USING (' || pg_get_expr(polqual, polrelid) || ')', ' WITH CHECK (' || pg_get_expr(polwithcheck, polrelid) || ')', ';'), polrelid
    FROM pg_policy` },
  { kind: 'statistics', catalog: 'pg_statistic_ext', afterRows: true, query: `
    SELECT oid, pg_get_statisticsobjdef(oid) || ';', stxrelid FROM pg_statistic_ext` },
  { kind: 'default privileges', catalog: 'pg_default_acl', afterRows: true, query: `
    SELECT oid, (SELECT string_agg(concat('ALTER DEFAULT PRIVILEGES',
        CASE WHEN defaclrole >= ${FIRST_USER_OID} THEN ' FOR ROLE ' || defaclrole::regrole END,
        ' IN SCHEMA ' || nullif(defaclnamespace, 0)::regnamespace, ' ', statement, ';'), E'\\n')
      FROM (SELECT CASE defaclobjtype WHEN 'r' THEN 'TABLES' WHEN 'S' THEN 'SEQUENCES' WHEN 'f' THEN 'FUNCTIONS'
        WHEN 'T' THEN 'TYPES' WHEN 'n' THEN 'SCHEMAS' ELSE 'LARGE OBJECTS' END) kind(objects),
      LATERAL (SELECT format('REVOKE ALL ON %s FROM PUBLIC', objects) UNION ALL
        SELECT format('GRANT %s ON %s TO %s', privilege_type, objects, ${roleName('grantee')})
        FROM aclexplode(defaclacl) WHERE grantee <> defaclrole) statements(statement)), 0
    FROM pg_default_acl` },
  { kind: 'event trigger', catalog: 'pg_event_trigger', afterRows: true, query: `
    SELECT oid, concat('CREATE EVENT TRIGGER ', quote_ident(evtname), ' ON ', evtevent,
      ' WHEN TAG IN (' || (SELECT string_agg(quote_literal(tag), ', ') FROM unnest(evttags) tag) || ')',
      ' EXECUTE FUNCTION ', evtfoid::regprocedure, ';',
      E'\\nALTER EVENT TRIGGER ' || quote_ident(evtname) || ' ' || ${enabled('evtenabled')} || ';'), 0
    FROM pg_event_trigger` },
]

/** Owners, privileges and comments: the catalog and OID of an object, and a statement that follows its definition. */
export const PROPERTIES = `
  SELECT catalog::regclass::text, oid, statement FROM (
    SELECT classid, objid, 1, format('ALTER %s %s OWNER TO %s;', replace(upper(type), ' OBJECT', ''), identity, refobjid::regrole)
    FROM pg_shdepend, pg_identify_object(classid, objid, 0)
    WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND deptype = 'o'
      AND refobjid >= ${FIRST_USER_OID} AND classid NOT IN ('pg_extension'::regclass, 'pg_default_acl'::regclass)
    UNION ALL
    SELECT 'pg_proc'::regclass, oid, 2, format('REVOKE ALL ON ROUTINE %s FROM PUBLIC;', oid::regprocedure)
    FROM pg_proc WHERE proacl IS NOT NULL AND oid >= ${FIRST_USER_OID}
    UNION ALL
    SELECT 'pg_type'::regclass, oid, 2, format('REVOKE ALL ON TYPE %s FROM PUBLIC;', oid::regtype)
    FROM pg_type WHERE typacl IS NOT NULL AND oid >= ${FIRST_USER_OID}
    UNION ALL
    SELECT 'pg_namespace'::regclass, oid, 2, 'REVOKE USAGE ON SCHEMA public FROM PUBLIC;'
    FROM pg_namespace WHERE nspname = 'public' AND NOT has_schema_privilege('public', oid, 'USAGE')
    UNION ALL
    SELECT catalog, oid, 3, format('GRANT %s%s ON %s TO %s%s;', privilege_type, ' (' || quote_ident(attname) || ')', target,
      ${roleName('grantee')}, CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
    FROM (
      SELECT 'pg_class'::regclass, oid, NULL, CASE relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || oid::regclass, relacl, relowner
      FROM pg_class WHERE relacl IS NOT NULL
      UNION ALL SELECT 'pg_class'::regclass, attrelid, attname, 'TABLE ' || attrelid::regclass, attacl, 0
      FROM pg_attribute WHERE attacl IS NOT NULL AND NOT attisdropped
      UNION ALL SELECT 'pg_proc'::regclass, oid, NULL, 'ROUTINE ' || oid::regprocedure, proacl, proowner FROM pg_proc WHERE proacl IS NOT NULL
      UNION ALL SELECT 'pg_type'::regclass, oid, NULL, 'TYPE ' || oid::regtype, typacl, typowner FROM pg_type WHERE typacl IS NOT NULL
      UNION ALL SELECT 'pg_namespace'::regclass, oid, NULL, 'SCHEMA ' || oid::regnamespace, nspacl, nspowner FROM pg_namespace
    ) granted(catalog, oid, attname, target, acl, owner), aclexplode(acl)
    WHERE grantee <> owner AND (oid >= ${FIRST_USER_OID} OR grantee >= ${FIRST_USER_OID}
      OR target = 'SCHEMA public' AND grantee = 0 AND privilege_type = 'CREATE')
    UNION ALL
    SELECT classoid, objoid, 4, format('COMMENT ON %s %s IS %L;',
      CASE WHEN objsubid > 0 THEN 'COLUMN' WHEN type = 'table constraint' THEN 'CONSTRAINT' ELSE replace(upper(type), ' OBJECT', '') END,
      identity, description)
    FROM (SELECT * FROM pg_description WHERE objoid >= ${FIRST_USER_OID} OFFSET 0) comments, pg_identify_object(classoid, objoid, objsubid)
    WHERE type NOT IN ('extension', 'domain constraint', 'large object')
  ) properties(catalog, oid, step, statement) ORDER BY step, statement`
