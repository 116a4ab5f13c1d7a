// Writes how one table's rows differ between two states. Postgres matches them up, so memory does not grow with the change.
import { join } from 'node:path'
import { changedPlaces } from './heap.mjs'
import { announce } from './replies.mjs'
import { comment, literal, textArray, write } from './sql.mjs'
import { batches, run } from './wire.mjs'

/**
 * @typedef {import('./tables.mjs').Table} Table
 * @typedef {{ pg: import('./wire.mjs').Postgres, datadir: string, table: Table | undefined }} Side
 */

/** A row as a JSON array of its values' text. Not every type can be compared, but its text can. @param {{ quoted: string }[]} columns */
const asJson = (columns) =>
  `array_to_json(ARRAY[${columns.map(({ quoted }) => `CASE num_nulls(t.${quoted}) WHEN 0 THEN format('%s', t.${quoted}) END`)}]::text[])::text COLLATE "C"`

/** Pairs each old row with the new one of the same key. */
const KEYED_CHANGES = `
  SELECT min(body) FILTER (WHERE is_old), min(body) FILTER (WHERE NOT is_old), 1, 0 FROM pg_temp.versions
  GROUP BY key HAVING min(body) FILTER (WHERE is_old) IS DISTINCT FROM min(body) FILTER (WHERE NOT is_old)
  ORDER BY length(key), key`

/** Without a key, equal rows can only be counted. @param {string} newRows */
const keylessChanges = (newRows) => `
  WITH changed AS (SELECT body, sum(CASE WHEN is_old THEN 1 ELSE -1 END) lost FROM pg_temp.versions GROUP BY body),
    present AS (SELECT body, count(*) copies FROM (${newRows}) every(body) WHERE body IN (SELECT body FROM changed) GROUP BY body)
  SELECT CASE WHEN lost > 0 THEN body END, CASE WHEN lost < 0 THEN body END, abs(lost), coalesce(copies, 0) + least(lost, 0)
  FROM changed LEFT JOIN present USING (body) WHERE lost <> 0 ORDER BY body`

/**
 * Puts the versions of rows that may differ into a temporary table of the later state. Returns whether there are any.
 * @param {Side} before @param {Side} after @param {string} fields @param {(xid: number) => boolean} differs
 */
async function collectVersions(before, after, fields, differs) {
  const files = [before, after].map(({ datadir, table }) => join(datadir, table?.file ?? ''))
  // A column that was dropped and added again has new values, though the file is as it was.
  const [oldLayout, newLayout] = [before, after].map(({ table }) => `${table?.file} ${table?.columns.map((it) => it.number)}`)
  const filters = function* () {
    if (oldLayout !== newLayout) yield ''
    else for (const places of changedPlaces(files, differs)) yield `WHERE t.ctid = ANY (${places})`
  }
  let hasAny = false
  for (const filter of filters()) {
    if (!hasAny) await run(after.pg, 'CREATE TEMP TABLE versions (is_old boolean, key text COLLATE "C", body text COLLATE "C")')
    hasAny = true
    if (after.table) await run(after.pg, `INSERT INTO pg_temp.versions SELECT false, ${fields} FROM ONLY ${after.table.name} t ${filter}`)
    if (!before.table) continue
    for await (const rows of batches(before.pg, `SELECT ${fields} FROM ONLY ${before.table.name} t ${filter}`)) {
      await run(after.pg, `INSERT INTO pg_temp.versions VALUES ${rows.map((row) => `(true, ${row.map(literal)})`)}`)
    }
  }
  return hasAny
}

/**
 * Returns what happened to the table's rows. It may be missing on one side.
 * @param {number} number The table's number in the script.
 * @param {Table} table @param {Side} before @param {Side} after @param {(xid: number) => boolean} differs
 */
export async function writeRowChanges(number, table, before, after, differs) {
  announce(`comparing ${table.name}`)
  const counts = { name: table.name, inserted: 0, updated: 0, deleted: 0 }
  // Only a key that holds on both sides tells which rows are the same.
  const key = [before, after].every((side) => String((side.table ?? table).key) === String(table.key)) ? table.key : []
  const columns = table.columns.filter((it) => !it.isGenerated || key.includes(it.name))
  const keyColumns = columns.filter((it) => key.includes(it.name))
  if (!(await collectVersions(before, after, `${asJson(keyColumns)}, ${asJson(columns)}`, differs))) return counts

  const newRows = after.table ? `SELECT ${asJson(columns)} FROM ONLY ${table.name} t` : `SELECT '' WHERE false`
  const values = (/** @type {string | null} */ json) => (json === null ? 'NULL' : textArray(JSON.parse(json)))
  let heading = `\n${comment(`The rows of ${table.name}, as they were before the change and after it. NULL stands for no row.`)}` +
    `INSERT INTO pg_temp.undo_tables (number, label, columns, key, was_created) VALUES\n` +
    `(${number}, ${literal(table.name)}, ${textArray(columns.map((it) => it.name))}, ${textArray(key)}, ${!before.table});\n`
  await run(after.pg, 'ANALYZE pg_temp.versions')
  for await (const rows of batches(after.pg, key.length > 0 ? KEYED_CHANGES : keylessChanges(newRows))) {
    const lines = rows.map(([was, became, copies, others]) => {
      counts[was === null ? 'inserted' : became === null ? 'deleted' : 'updated'] += Number(copies)
      return `(${number}, ${values(was)}, ${values(became)}${key.length > 0 ? '' : `, ${copies}, ${others}`})`
    })
    const names = `table_number, before, after${key.length > 0 ? '' : ', copies, other_copies'}`
    write(`${heading}INSERT INTO pg_temp.undo_rows (${names}) VALUES\n${lines.join(',\n')};\n`)
    heading = ''
  }
  await run(after.pg, 'DROP TABLE pg_temp.versions')
  return counts
}
