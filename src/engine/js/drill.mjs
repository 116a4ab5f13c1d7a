// Reads every table of every database, then runs the user's checks.
import { rowsOf } from './cluster.mjs'
import { announce, emit, explain } from './replies.mjs'

/**
 * @typedef {import('./cluster.mjs').Cluster} Cluster
 * @typedef {import('@electric-sql/pglite').Results<unknown>} Results
 */

const BOOLEAN = 16
const MAX_SHOWN = 200

/**
 * Turning each row into text fetches and decompresses every TOAST value, which a count alone would not.
 * @param {Cluster} cluster
 * @param {string} database
 */
async function readTables(cluster, database) {
  const pg = await cluster.connect(database)
  const tables = await rowsOf(pg, `
    SELECT format('%I.%I', nspname, relname), (nspname IN ('pg_catalog', 'information_schema'))::text, relpersistence::text
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'm') AND relispopulated AND relpersistence <> 't' ORDER BY 1`)
  const results = []
  for (const [name, isCatalog, persistence] of tables) {
    announce(`reading ${name}`)
    const table = { database, name, rows: 0, unlogged: persistence === 'u' }
    try {
      const [[rows]] = await rowsOf(pg, `SELECT count(*)::text, max(octet_length(ROW(t.*)::text)) FROM ONLY ${name} t`)
      if (isCatalog === 'false') results.push({ ...table, rows: Number(rows) })
    } catch (error) {
      await cluster.requireLibraries()
      results.push({ ...table, error: explain(error) })
    }
  }
  return results
}

/**
 * NULL and no rows count as false, since that is what `max(x) > y` and `SELECT true FROM t` give when the data is gone.
 * @param {Results} result
 * @returns {string | undefined}
 */
function whyNotTrue({ fields, rows }) {
  const booleans = fields.flatMap((field, at) => (field.dataTypeID === BOOLEAN ? [at] : []))
  if (rows.length === 0 && booleans.length > 0 && booleans.length === fields.length) return 'it returned no row'
  for (const row of /** @type {unknown[][]} */ (rows)) {
    const at = booleans.find((at) => row[at] !== true)
    if (at !== undefined) return `it returned ${row[at] === null ? 'NULL' : 'false'}`
  }
  return undefined
}

/** @param {Cluster} cluster @param {string} sql */
async function check(cluster, sql) {
  announce(`running ${sql.slice(0, MAX_SHOWN)}`)
  // A transaction that one check left open or aborted must not fail the next.
  const rollBack = () => cluster.pg.exec('ROLLBACK')
  let results
  try {
    results = await cluster.pg.exec(sql, { rowMode: 'array' })
  } catch (error) {
    await rollBack()
    await cluster.requireLibraries()
    return { sql, error: explain(error) }
  }
  await rollBack()
  const first = /** @type {unknown[] | undefined} */ (results.at(-1)?.rows[0])
  const result = first && [...first.map(show).join(', ').slice(0, 2 * MAX_SHOWN)].slice(0, MAX_SHOWN).join('')
  return { sql, result, error: results.map(whyNotTrue).find(Boolean) }
}

/** @param {unknown} value */
function show(value) {
  if (value instanceof Date) return value.toJSON()
  return typeof value === 'object' ? JSON.stringify(value, (_, it) => (typeof it === 'bigint' ? String(it) : it)) : String(value)
}

/** @param {Cluster} cluster @param {{ checks: string[], database: string | null }} input */
export default async function drill(cluster, { checks, database }) {
  if (database !== null) await cluster.connect(database)
  const tables = []
  for (const name of cluster.databases) tables.push(await readTables(cluster, name))
  for (const table of tables.flat()) emit({ table })
  if (checks.length === 0) return
  await cluster.connect(database ?? (await cluster.appDatabase()))
  for (const sql of checks) emit({ check: await check(cluster, sql) })
}
