// Writes the database, or some of its tables, as SQL. Rows pass through a batch at a time.
import { FIRST_USER_OID } from './definitions.mjs'
import { Failure, announce, emit } from './replies.mjs'
import { inCreationOrder, readSchema } from './schema.mjs'
import { BEGIN_READING, BEGIN_SCRIPT, literal, write } from './sql.mjs'
import { chooseTables, otherDatabases, readSequences, readTables } from './tables.mjs'
import { batches, run, select } from './wire.mjs'

/**
 * @typedef {import('./wire.mjs').Postgres} Postgres
 * @typedef {import('./schema.mjs').SchemaObject} SchemaObject
 * @typedef {import('./tables.mjs').Table} Table
 */

/** @param {string} warning */
const warn = (warning) => emit({ warning })

/** The settings of roles and of this database, without their values, which may be secret. */
const STORED_SETTINGS = `
  SELECT concat('ALTER ', CASE WHEN setrole <> 0 THEN 'ROLE ' || setrole::regrole || CASE WHEN setdatabase <> 0 THEN ' IN ' ELSE '' END
    WHEN setdatabase = 0 THEN 'ROLE ALL' END, 'DATABASE ' || quote_ident(datname), ' SET ', split_part(setting, '=', 1))
  FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) setting
  WHERE setdatabase = 0 OR datname = current_database() ORDER BY 1`

/** As statements for `format`, since the database that loads the dump has a name of its own. `template1` starts without TEMPORARY. */
const DATABASE_PRIVILEGES = `
  SELECT statement FROM pg_database d, LATERAL (
    SELECT format('REVOKE %s ON DATABASE %%I FROM PUBLIC', privilege) FROM unnest('{CONNECT,TEMPORARY}'::text[]) privilege
    WHERE NOT has_database_privilege('public', d.oid, privilege) AND (datname, privilege) <> ('template1', 'TEMPORARY')
    UNION ALL SELECT format('GRANT %s ON DATABASE %%I TO %s%s', privilege_type,
      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE replace(grantee::regrole::text, '%', '%%') END, CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
    FROM aclexplode(coalesce(datacl, acldefault('d', datdba))) WHERE grantee >= ${FIRST_USER_OID} OR grantee = 0 AND privilege_type = 'CREATE'
  ) statements(statement) WHERE datname = current_database() ORDER BY 1`

/** Those of Postgres's own functions and tables whose privileges are not as they were at first. */
const BUILT_IN_PRIVILEGES = `
  SELECT type || ' ' || identity FROM (
    SELECT tableoid, oid, proacl, acldefault('f', proowner) FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace
    UNION ALL SELECT tableoid, oid, relacl, acldefault('r', relowner) FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace
  ) own(catalog, id, acl, usual) LEFT JOIN pg_init_privs ON (classoid, objoid, objsubid) = (catalog, id, 0), pg_identify_object(catalog, id, 0)
  WHERE id < ${FIRST_USER_OID} AND NOT (acl @> coalesce(initprivs, usual) AND coalesce(initprivs, usual) @> acl) ORDER BY 1`

/**
 * The tables with their parts, but for a part that needs another table, such as a foreign key.
 * @param {SchemaObject[]} schema @param {Table[]} tables
 */
function partsOf(schema, tables) {
  const ids = new Set(tables.map((table) => table.id))
  const extensions = tables.some((table) => table.isOfExtension) ? schema.filter((it) => it.kind === 'extension') : []
  const parts = schema.filter((object) => ids.has(object.table ?? '')).filter((object) => {
    const other = inCreationOrder([object]).find((it) => it.kind === 'table' && !ids.has(it.id))
    if (!other || object.kind === 'table') return true
    warn(`the ${object.label} is left out, since it needs the ${other.label}`)
    return false
  })
  const needed = new Set(inCreationOrder([...extensions, ...parts]))
  const isOfNeededDomain = (/** @type {SchemaObject} */ it) =>
    it.kind === 'domain constraint' && [...it.needs].some((domain) => domain.kind === 'type' && needed.has(domain))
  return schema.filter((object) => needed.has(object) || isOfNeededDomain(object))
}

/** @param {Postgres} pg @param {Table} table */
async function writeRows(pg, table) {
  announce(`reading ${table.name}`)
  const columns = table.columns.filter((it) => !it.isGenerated).map((it) => it.quoted).join(', ')
  let count = 0
  for await (const rows of batches(pg, `SELECT ${columns} FROM ONLY ${table.name} ${table.userRows ?? ''}`)) {
    const values = rows.map((row) => `(${row.map(literal).join(', ')})`).join(',\n')
    if (columns) write(`INSERT INTO ${table.name} (${columns}) OVERRIDING SYSTEM VALUE VALUES\n${values};\n`)
    else write(`INSERT INTO ${table.name} SELECT FROM generate_series(1, ${rows.length});\n`)
    count += rows.length
  }
  emit({ table: { name: table.name, rows: count } })
}

/** @param {Postgres} pg */
async function writeLargeObjects(pg) {
  const statements = `SELECT format('PERFORM lo_create(%s);', oid) FROM pg_largeobject_metadata UNION ALL
    SELECT format('PERFORM lo_put(%s, %s, %L);', loid, pageno * 2048::bigint, data) FROM pg_largeobject`
  for await (const rows of batches(pg, statements)) write(`DO $$ BEGIN\n${rows.join('\n')}\nEND $$;\n`)
}

/** @param {import('./cluster.mjs').Cluster} cluster @param {{ tables: string[], database: string | null }} input */
export default async function dump(cluster, { tables: names, database }) {
  const pg = await cluster.connect(database ?? (await cluster.appDatabase()))
  announce('reading the schema')
  await run(pg, BEGIN_READING)
  const [schema, allTables, isWhole] = [await readSchema(pg), await readTables(pg), names.length === 0]
  const tables = isWhole ? allTables : chooseTables(allTables, names, schema)
  const wanted = isWhole ? schema : partsOf(schema, tables)
  const unsupported = wanted.filter((it) => it.kind === 'unsupported').map((it) => it.label)
  if (unsupported.length > 0) {
    const remedy = 'choose tables with --table, or run pg_dump on the URL of `archiver open`'
    throw new Failure('statement', `dump cannot write the ${unsupported.join(', the ')}; ${remedy}`)
  }
  const early = new Set(inCreationOrder(wanted.filter((it) => !it.afterRows)))
  const late = inCreationOrder(wanted, (it) => early.has(it))
  for (const { name, files } of isWhole && database === null ? await otherDatabases(cluster) : []) {
    if (files.length > 0) warn(`the database ${name} has tables too, and is left out; dump it with --database`)
  }
  for (const [setting] of isWhole ? await select(pg, STORED_SETTINGS) : []) warn(`\`${setting}\` is left out; set it again by hand`)
  for (const [name] of isWhole ? await select(pg, BUILT_IN_PRIVILEGES) : []) warn(`privileges on the built-in ${name} are left out; set them again by hand`)

  write(`${BEGIN_SCRIPT}SET LOCAL client_min_messages = warning;\n\n`)
  for (const { sql, properties } of early) write(`${sql}${properties}\n\n`)
  for (const table of tables.filter((it) => it.file && (!it.isOfExtension || it.userRows !== null))) {
    if (table.isUnlogged) warn(`${table.name} is an unlogged table, so its rows are in no backup`)
    await writeRows(pg, table)
  }
  if (isWhole) await writeLargeObjects(pg)
  const ids = new Set([...wanted, ...tables].map((it) => it.id))
  for (const { name, value, isCalled } of (await readSequences(pg)).filter((it) => ids.has(it.id) || ids.has(it.table))) {
    write(`DO ${literal(`BEGIN PERFORM setval(${literal(name)}, ${value}, ${isCalled}); END`)};\n`)
  }
  for (const { sql, properties } of late) write(`\n${sql}${properties}\n`)
  const populated = (await select(pg, "SELECT oid::regclass FROM pg_class WHERE relkind = 'm' AND relispopulated")).flat()
  for (const { identity } of [...early, ...late].filter((it) => it.kind === 'view' && populated.includes(it.identity))) {
    write(`REFRESH MATERIALIZED VIEW ${identity};\n`)
  }
  for (const [statement] of isWhole ? await select(pg, DATABASE_PRIVILEGES) : []) {
    write(`DO ${literal(`BEGIN EXECUTE format(${literal(statement)}, current_database()); END`)};\n`)
  }
  write('\nCOMMIT;\n')
}
