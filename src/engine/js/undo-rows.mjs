// Writes how one table's rows differ between two states. Postgres matches them up, so only linked keys are held in memory.
import { join } from 'node:path'
import { changedPlaces } from './heap.mjs'
import { announce, emit } from './replies.mjs'
import { comment, literal, textArray, write } from './sql.mjs'
import { findLinks, keyId } from './undo-links.mjs'
import { pairColumns } from './undo-tables.mjs'
import { batches, run, select } from './wire.mjs'

/**
 * @typedef {import('./undo-tables.mjs').Columns} Columns
 * @typedef {import('./undo-tables.mjs').Pair} Pair
 * @typedef {import('./undo-links.mjs').Compared & { pair: Pair }} Compared
 * @typedef {{ pg: import('./wire.mjs').Postgres, datadir: string, table: import('./tables.mjs').Table | undefined }} Side
 */

/** A row as a JSON array of its values' text. Not every type can be compared, but its text can. @param {{ quoted: string }[]} columns */
const asJson = (columns) =>
  `array_to_json(ARRAY[${columns.map(({ quoted }) => `CASE num_nulls(t.${quoted}) WHEN 0 THEN format('%s', t.${quoted}) END`)}]::text[])::text COLLATE "C"`

/** In a table without a key, a row's values are its key. */
const VERSION_FIELDS = 'is_old boolean, place text, writer text, key text COLLATE "C", body text COLLATE "C", added text'

/**
 * Pairs each old row with the new one of the same key. A linked key counts even if the two are equal, since they are two rows.
 * @param {Compared} compared
 */
const keyedChanges = ({ number, versions }) => `
  SELECT key, min(body) FILTER (WHERE is_old), min(body) FILTER (WHERE NOT is_old), 1, 0, min(added) FROM ${versions}
  GROUP BY key HAVING min(body) FILTER (WHERE is_old) IS DISTINCT FROM min(body) FILTER (WHERE NOT is_old)
  UNION ALL SELECT key, min(body), min(body), 1, 0, min(added) FROM ${versions} JOIN pg_temp.links ON key_id = ${keyId(number, 'key')}
  GROUP BY key HAVING count(*) = 2 AND min(body) = max(body)`

/** Without a key, equal rows can only be counted. @param {Compared} compared @param {string} newRows */
const keylessChanges = ({ versions }, newRows) => `
  WITH changed AS (SELECT body, sum(CASE WHEN is_old THEN 1 ELSE -1 END) lost, min(added) added FROM ${versions} GROUP BY body),
    present AS (SELECT body, count(*) copies FROM (${newRows}) every(body) WHERE body IN (SELECT body FROM changed) GROUP BY body)
  SELECT body, CASE WHEN lost > 0 THEN body END, CASE WHEN lost < 0 THEN body END, abs(lost), coalesce(copies, 0) + least(lost, 0), added
  FROM changed LEFT JOIN present USING (body) WHERE lost <> 0`

/** The columns that have no earlier values to compare with. @param {Columns} columns */
const newColumns = ({ added, converted }) => [...added, ...converted]

/**
 * Puts the versions of rows that may differ into a temporary table of the later state. Returns whether there are any.
 * @param {Side} before @param {Side} after @param {Compared} compared @param {(xid: number) => boolean} differs
 */
async function collectVersions(before, after, { versions, columns }, differs) {
  const [{ shared, key }, added] = [columns, newColumns(columns)]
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
    if (!hasAny) await run(after.pg, `CREATE TABLE ${versions} (${VERSION_FIELDS})`)
    hasAny = true
    const values = `false, ${fields('became')}, ${added.length > 0 ? asJson(added) : 'NULL'}`
    if (after.table) await run(after.pg, `INSERT INTO ${versions} SELECT ${values} FROM ONLY ${after.table.name} t ${filter}`)
    if (!before.table) continue
    for await (const rows of batches(before.pg, `SELECT ${fields('was')} FROM ONLY ${before.table.name} t ${filter}`)) {
      await run(after.pg, `INSERT INTO ${versions} VALUES ${rows.map((row) => `(true, ${row.map(literal)})`)}`)
    }
  }
  if (hasAny) await run(after.pg, `ANALYZE ${versions}`)
  return hasAny
}

/**
 * What keeps earlier rows out of an altered table: each reason, with its condition on `was`, `became` and `link`.
 * @param {Columns} columns @returns {{ reason: string, condition: string }[]}
 */
function obstacles({ shared, added, converted }) {
  const isDeleted = '(became IS NULL OR link IS NOT NULL)'
  return [
    ...converted.map((it) => ({ reason: `the column ${it.quoted} has another type`, condition: isDeleted })),
    ...added.filter((it) => it.isNotNull && !it.hasDefault).map((it) => ({ reason: `the new column ${it.quoted} needs a value`, condition: isDeleted })),
    ...shared.flatMap(({ was, became }, at) => (became.isNotNull && !was.isNotNull
      ? [{ reason: `the column ${became.quoted} no longer allows NULL`, condition: `was IS NOT NULL AND was::json ->> ${at} IS NULL` }]
      : [])),
  ]
}

/**
 * Adds to each change its link, its loose ends, and the number of the obstacle that it meets. A row that cannot come back may
 * be an earlier version of any that seems inserted, and then those stay too, with all that they may be versions of.
 * @param {number} number @param {string} changes @param {{ condition: string }[]} blocks
 */
function withLinksAndObstacles(number, changes, blocks) {
  const own = `CASE ${blocks.map((it, at) => `WHEN ${it.condition} THEN ${at}`).join(' ')} END`
  const shared = `CASE WHEN (was IS NULL OR became IS NULL OR link IS NOT NULL) AND EXISTS (SELECT FROM linked WHERE was IS NULL OR link IS NOT NULL)
    THEN (SELECT min(${own}) FROM linked WHERE became IS NULL OR link IS NOT NULL) END`
  return `WITH changes(key, was, became, copies, others, added) AS (${changes}),
      ends AS (SELECT key_id, CASE WHEN bool_and(is_old) THEN 'before' WHEN bool_or(is_old) THEN 'both' ELSE 'after' END untraced
        FROM pg_temp.loose_ends GROUP BY key_id),
      linked AS (SELECT changes.*, link, untraced FROM changes
        LEFT JOIN pg_temp.links ON links.key_id = ${keyId(number, 'key')} LEFT JOIN ends ON ends.key_id = ${keyId(number, 'key')})
    SELECT was, became, copies, others, link, untraced, CASE WHEN was IS NULL OR link IS NOT NULL OR untraced IS NOT NULL THEN added END,
      ${blocks.length > 0 ? `coalesce(${own}, ${shared})` : 'NULL'}
    FROM linked ORDER BY length(key), key`
}

/**
 * Writes one table's rows, reports what the script does to them, and names the changes that it leaves.
 * @param {import('./wire.mjs').Postgres} pg The later state.
 * @param {Compared} compared @param {Awaited<ReturnType<typeof findLinks>>} found @param {boolean} onlyDeleted
 */
async function writeTable(pg, compared, { hasLinks, hasLooseEnds }, onlyDeleted) {
  const { number, pair, columns } = compared
  const [{ table }, { key }, added] = [pair, columns, newColumns(columns)]
  const [shared, blocks] = [columns.shared.map((it) => it.became), obstacles(columns)]
  const newRows = pair.became ? `SELECT ${asJson(shared)} FROM ONLY ${table.name} t` : `SELECT '' WHERE false`
  const changes = withLinksAndObstacles(number, key.length > 0 ? keyedChanges(compared) : keylessChanges(compared, newRows), blocks)
  const values = (/** @type {string | null} */ json) => (json === null ? 'NULL' : textArray(JSON.parse(json)))
  const namesOf = (/** @type {{ name: string }[]} */ some) => textArray(some.map((it) => it.name))
  /** The fields that this table's rows need, of those that `undo_rows` has. @param {string[]} fields */
  const needed = ([was, became, copies, link, untraced, more, stays]) =>
    [was, became, key.length === 0 && copies, hasLinks && link, hasLooseEnds && untraced, added.length > 0 && more, onlyDeleted && stays]
      .filter(Boolean).join(', ')
  let heading = `\n${comment(`The rows of ${table.name}, as they were before the change and after it. NULL stands for no row.`)}` +
    (onlyDeleted ? comment('Those that end in `true` stay as they are now.') : '') +
    `INSERT INTO pg_temp.undo_tables (number, label, columns, types, key, added_columns, was_created) VALUES\n` +
    `(${number}, ${literal(table.name)}, ${namesOf(shared)}, ${textArray(shared.map((it) => it.type))}, ` +
    `${textArray(key)}, ${namesOf(added)}, ${!pair.was});\n`
  const counts = { name: table.name, inserted: 0, updated: 0, deleted: 0 }
  const leftOut = blocks.map(() => 0)
  let grouped = 0
  for await (const rows of batches(pg, changes)) {
    const lines = []
    for (const [was, became, copies, others, link, untraced, more, obstacle] of rows) {
      if (onlyDeleted && was === null) continue
      const stays = onlyDeleted && (became !== null || link !== null)
      if (stays) {
        if (link !== null) grouped += Number(copies)
      } else if (obstacle !== null) {
        leftOut[Number(obstacle)] += Number(copies)
        continue
      } else {
        counts[was === null ? 'inserted' : became === null ? 'deleted' : 'updated'] += Number(copies)
      }
      const fields = [values(was), values(became), `${copies}, ${others}`, literal(link), literal(untraced), values(more), String(stays)]
      lines.push(`(${number}, ${needed(fields)})`)
    }
    if (lines.length === 0) continue
    const names = needed(['before', 'after', 'copies, other_copies', 'link', 'untraced', 'added', 'stays'])
    write(`${heading}INSERT INTO pg_temp.undo_rows (table_number, ${names}) VALUES\n${lines.join(',\n')};\n`)
    heading = ''
  }
  for (const [at, rows] of leftOut.entries()) {
    const what = rows === 1 ? `1 row of ${table.name} was` : `${rows} rows of ${table.name} were`
    if (rows > 0) emit({ irreversible: `${what} changed and cannot go back, since ${blocks[at].reason}` })
  }
  if (grouped > 0) {
    const why = key.length > 0 ? 'got another key, or lost its key to another row' : 'was updated, or is equal to one that was'
    emit({ caution: `${table.name}: ${countRows(grouped)} not put back, since each ${why}` })
  }
  if (counts.inserted + counts.updated + counts.deleted > 0) emit({ table: counts })
}

/** @param {number} rows */
const countRows = (rows) => (rows === 1 ? '1 row is' : `${rows} rows are`)

/**
 * Where no trace is left, a delete and an insert cannot be told from an update. That matters if only deletes are taken back.
 * @param {import('./wire.mjs').Postgres} pg The later state. @param {string} name
 */
async function cautionOfLooseEnds(pg, name) {
  const [[replaced, vanished]] = await select(pg, `
    SELECT count(*) FILTER (WHERE is_taken), count(*) FILTER (WHERE NOT is_taken AND is_deleted IS NOT TRUE) FROM (
      SELECT bool_or(NOT is_old) is_taken, bool_or(fate = 'deleted') is_deleted FROM pg_temp.loose_ends e
      WHERE NOT EXISTS (SELECT FROM pg_temp.links l WHERE l.key_id = e.key_id) GROUP BY key_id HAVING bool_or(is_old)) old_keys`)
  if (replaced !== '0') {
    emit({ caution: `${name}: ${countRows(Number(replaced))} taken for updated, but may have been deleted and replaced under the same key; check the rows that refer to that key` })
  }
  if (vanished !== '0') emit({ caution: `${name}: look for duplicates, since a row that comes back may be an older version of one that stays` })
}

/**
 * Writes the changes to one table, or to the partitions of one, between which rows can move. A table may be missing on one side.
 * @param {{ number: number, pair: Pair }[]} tables Each with its number in the script.
 * @param {Omit<Side, 'table'>[]} states Before and after.
 * @param {(xid: number) => boolean} differs
 * @param {boolean} onlyDeleted Leaves the inserts and the updates, with every group of linked keys.
 */
export async function writeRowChanges(tables, [before, after], differs, onlyDeleted) {
  const family = []
  for (const { number, pair } of tables) {
    const [{ table }, columns] = [pair, pairColumns(pair)]
    announce(`comparing ${table.name}`)
    for (const { quoted } of onlyDeleted ? [] : columns.converted) emit({ irreversible: `the values in the column ${quoted} of ${table.name} were converted` })
    const path = pair.was?.file === pair.became?.file ? join(after.datadir, table.file ?? '') : undefined
    const compared = { number, pair, columns, path, versions: `pg_temp.versions_${number}` }
    if (await collectVersions({ ...before, table: pair.was }, { ...after, table: pair.became }, compared, differs)) family.push(compared)
  }
  if (family.length === 0) return
  const found = await findLinks(after.pg, family, differs)
  for (const compared of family) await writeTable(after.pg, compared, found, onlyDeleted)
  const { partitionRoot, name } = family[0].pair.table
  if (onlyDeleted && found.hasLooseEnds) await cautionOfLooseEnds(after.pg, partitionRoot ?? name)
  await run(after.pg, `DROP TABLE pg_temp.links, pg_temp.loose_ends, ${family.map((it) => it.versions)}`)
}
