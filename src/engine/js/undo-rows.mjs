// Writes how one table's rows differ between two states. Postgres matches them up, so memory does not grow with the change.
import { join } from 'node:path'
import { changedPlaces } from './heap.mjs'
import { announce, emit } from './replies.mjs'
import { comment, literal, textArray, write } from './sql.mjs'
import { findLinks } from './undo-links.mjs'
import { pairColumns } from './undo-tables.mjs'
import { batches, run } from './wire.mjs'

/**
 * @typedef {import('./undo-tables.mjs').Columns} Columns
 * @typedef {{ pg: import('./wire.mjs').Postgres, datadir: string, table: import('./tables.mjs').Table | undefined }} Side
 */

/** A row as a JSON array of its values' text. Not every type can be compared, but its text can. @param {{ quoted: string }[]} columns */
const asJson = (columns) =>
  `array_to_json(ARRAY[${columns.map(({ quoted }) => `CASE num_nulls(t.${quoted}) WHEN 0 THEN format('%s', t.${quoted}) END`)}]::text[])::text COLLATE "C"`

/** In a table without a key, a row's values are its key. */
const VERSIONS = 'CREATE TEMP TABLE versions (is_old boolean, place text, writer text, key text COLLATE "C", body text COLLATE "C", added text)'

/** Pairs each old row with the new one of the same key. */
const KEYED_CHANGES = `
  SELECT key, min(body) FILTER (WHERE is_old), min(body) FILTER (WHERE NOT is_old), 1, 0, min(added) FROM pg_temp.versions
  GROUP BY key HAVING min(body) FILTER (WHERE is_old) IS DISTINCT FROM min(body) FILTER (WHERE NOT is_old)`

/** Without a key, equal rows can only be counted. @param {string} newRows */
const keylessChanges = (newRows) => `
  WITH changed AS (SELECT body, sum(CASE WHEN is_old THEN 1 ELSE -1 END) lost, min(added) added FROM pg_temp.versions GROUP BY body),
    present AS (SELECT body, count(*) copies FROM (${newRows}) every(body) WHERE body IN (SELECT body FROM changed) GROUP BY body)
  SELECT body, CASE WHEN lost > 0 THEN body END, CASE WHEN lost < 0 THEN body END, abs(lost), coalesce(copies, 0) + least(lost, 0), added
  FROM changed LEFT JOIN present USING (body) WHERE lost <> 0`

/**
 * Puts the versions of rows that may differ into a temporary table of the later state. Returns whether there are any.
 * @param {Side} before @param {Side} after @param {Columns} columns @param {(xid: number) => boolean} differs
 */
async function collectVersions(before, after, { shared, key, added }, differs) {
  const files = [before, after].map(({ datadir, table }) => join(datadir, table?.file ?? ''))
  const identifying = key.length > 0 ? shared.filter((it) => key.includes(it.became.name)) : shared
  const fields = (/** @type {'was' | 'became'} */ side) =>
    `t.ctid::text, t.xmin::text, ${[identifying, shared].map((columns) => asJson(columns.map((it) => it[side])))}`
  // A column that was dropped and added again has new values, though the file is as it was.
  const hasSameLayout = before.table?.file === after.table?.file && shared.every((it) => it.was.number === it.became.number)
  const filters = function* () {
    if (!hasSameLayout) yield ''
    else for (const places of changedPlaces(files, differs)) yield `WHERE t.ctid = ANY (${places})`
  }
  let hasAny = false
  for (const filter of filters()) {
    if (!hasAny) await run(after.pg, VERSIONS)
    hasAny = true
    const values = `false, ${fields('became')}, ${added.length > 0 ? asJson(added) : 'NULL'}`
    if (after.table) await run(after.pg, `INSERT INTO pg_temp.versions SELECT ${values} FROM ONLY ${after.table.name} t ${filter}`)
    if (!before.table) continue
    for await (const rows of batches(before.pg, `SELECT ${fields('was')} FROM ONLY ${before.table.name} t ${filter}`)) {
      await run(after.pg, `INSERT INTO pg_temp.versions VALUES ${rows.map((row) => `(true, ${row.map(literal)})`)}`)
    }
  }
  return hasAny
}

/**
 * What keeps earlier rows out of an altered table: each reason, with its condition on `was` and `became`.
 * @param {Columns} columns @returns {{ reason: string, condition: string }[]}
 */
function obstacles({ shared, added, converted }) {
  const isDeleted = 'became IS NULL'
  return [
    ...converted.map((it) => ({ reason: `the column ${it.quoted} has another type`, condition: isDeleted })),
    ...added.filter((it) => it.isNotNull && !it.hasDefault).map((it) => ({ reason: `the new column ${it.quoted} needs a value`, condition: isDeleted })),
    ...shared.flatMap(({ was, became }, at) => (became.isNotNull && !was.isNotNull
      ? [{ reason: `the column ${became.quoted} no longer allows NULL`, condition: `was IS NOT NULL AND was::json ->> ${at} IS NULL` }]
      : [])),
  ]
}

/**
 * Adds to each change its link, and the number of the obstacle that it meets. A row that cannot come back may be an earlier
 * version of any that seems inserted, and then those stay too, with all that they may be versions of.
 * @param {string} changes @param {{ condition: string }[]} blocks
 */
function withLinksAndObstacles(changes, blocks) {
  const own = blocks.length > 0 ? `CASE ${blocks.map((it, at) => `WHEN ${it.condition} THEN ${at}`).join(' ')} END` : 'NULL'
  const shared = `CASE WHEN (was IS NULL OR became IS NULL) AND EXISTS (SELECT FROM changes WHERE was IS NULL)
    THEN (SELECT min(${own}) FROM changes WHERE became IS NULL) END`
  return `WITH changes(key, was, became, copies, others, added) AS (${changes})
    SELECT was, became, copies, others, link, CASE WHEN was IS NULL THEN added END, ${blocks.length > 0 ? `coalesce(${own}, ${shared})` : own}
    FROM changes LEFT JOIN pg_temp.links ON key_hash = md5(key) ORDER BY length(key), key`
}

/**
 * Returns what the script does to the table's rows, and names the changes that it leaves. The table may be missing on one side.
 * @param {number} number The table's number in the script.
 * @param {import('./undo-tables.mjs').Pair} pair
 * @param {Omit<Side, 'table'>[]} states Before and after.
 * @param {(xid: number) => boolean} differs
 */
export async function writeRowChanges(number, pair, states, differs) {
  const [{ table }, columns] = [pair, pairColumns(pair)]
  const [before, after] = [{ ...states[0], table: pair.was }, { ...states[1], table: pair.became }]
  announce(`comparing ${table.name}`)
  const counts = { name: table.name, inserted: 0, updated: 0, deleted: 0 }
  for (const { quoted } of columns.converted) emit({ irreversible: `the values in the column ${quoted} of ${table.name} were converted` })
  if (!(await collectVersions(before, after, columns, differs))) return counts
  await run(after.pg, 'ANALYZE pg_temp.versions')
  const path = pair.was?.file === pair.became?.file ? join(after.datadir, table.file ?? '') : undefined
  const hasLinks = await findLinks(after.pg, { number, table, columns }, path, differs)

  const [{ key, added }, shared, blocks] = [columns, columns.shared.map((it) => it.became), obstacles(columns)]
  const newRows = after.table ? `SELECT ${asJson(shared)} FROM ONLY ${table.name} t` : `SELECT '' WHERE false`
  const changes = withLinksAndObstacles(key.length > 0 ? KEYED_CHANGES : keylessChanges(newRows), blocks)
  const values = (/** @type {string | null} */ json) => (json === null ? 'NULL' : textArray(JSON.parse(json)))
  const namesOf = (/** @type {{ name: string }[]} */ some) => textArray(some.map((it) => it.name))
  /** The fields that this table's rows need, of those that `undo_rows` has. @param {string[]} fields */
  const needed = ([was, became, copies, link, more]) =>
    [was, became, key.length === 0 && copies, hasLinks && link, added.length > 0 && more].filter(Boolean).join(', ')
  let heading = `\n${comment(`The rows of ${table.name}, as they were before the change and after it. NULL stands for no row.`)}` +
    `INSERT INTO pg_temp.undo_tables (number, label, columns, key, added_columns, was_created) VALUES\n` +
    `(${number}, ${literal(table.name)}, ${namesOf(shared)}, ${textArray(key)}, ${namesOf(added)}, ${!before.table});\n`
  const leftOut = blocks.map(() => 0)
  for await (const rows of batches(after.pg, changes)) {
    const lines = []
    for (const [was, became, copies, others, link, more, obstacle] of rows) {
      if (obstacle !== null) {
        leftOut[Number(obstacle)] += Number(copies)
        continue
      }
      counts[was === null ? 'inserted' : became === null ? 'deleted' : 'updated'] += Number(copies)
      lines.push(`(${number}, ${needed([values(was), values(became), `${copies}, ${others}`, literal(link), values(more)])})`)
    }
    if (lines.length === 0) continue
    const names = needed(['before', 'after', 'copies, other_copies', 'link', 'added'])
    write(`${heading}INSERT INTO pg_temp.undo_rows (table_number, ${names}) VALUES\n${lines.join(',\n')};\n`)
    heading = ''
  }
  for (const [at, rows] of leftOut.entries()) {
    const what = rows === 1 ? `1 row of ${table.name} was` : `${rows} rows of ${table.name} were`
    if (rows > 0) emit({ irreversible: `${what} changed and cannot go back, since ${blocks[at].reason}` })
  }
  await run(after.pg, 'DROP TABLE pg_temp.versions, pg_temp.links')
  return counts
}
