// Compares two states of the database, and writes the SQL that leads from the later one back to the earlier.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { changedPlaces, commitDifference } from './heap.mjs'
import { announce, emit } from './replies.mjs'
import { readSchema } from './schema.mjs'
import { BEGIN_READING, BEGIN_SCRIPT, comment, dollarQuoted, literal, textArray, write } from './sql.mjs'
import { chooseTables, otherDatabases, readSequences, readTables } from './tables.mjs'
import { writeRowChanges } from './undo-rows.mjs'
import { planSchema } from './undo-schema.mjs'
import { pairTables } from './undo-tables.mjs'
import { run, select } from './wire.mjs'

/**
 * @typedef {import('./cluster.mjs').Cluster} Cluster
 * @typedef {import('./schema.mjs').SchemaObject} SchemaObject
 * @typedef {Awaited<ReturnType<typeof readState>>} State
 * @typedef {State['sequences'][number]} Sequence
 */

/** A page starts with the LSN of its last change. */
const LSN_BYTES = 8
const LARGE_OBJECTS = "SELECT pg_relation_filepath('pg_largeobject'), (SELECT sum(oid::bigint) FROM pg_largeobject_metadata)"

/** @param {Cluster} cluster */
async function readState(cluster) {
  const { pg, datadir } = cluster
  // The files are compared, so they must hold all that recovery replayed.
  await run(pg, 'CHECKPOINT')
  await run(pg, BEGIN_READING)
  const [[largeObjectFile, largeObjectIds]] = await select(pg, LARGE_OBJECTS)
  const [schema, tables, sequences] = [await readSchema(pg), await readTables(pg), await readSequences(pg)]
  return { pg, datadir, schema, tables, sequences, largeObjectFile, largeObjectIds, others: await otherDatabases(cluster) }
}

/** @param {State} before @param {State} after @param {(xid: number) => boolean} differs */
function haveLargeObjectsChanged(before, after, differs) {
  const files = [before, after].map((state) => join(state.datadir, state.largeObjectFile))
  return before.largeObjectIds !== after.largeObjectIds || !changedPlaces(files, differs).next().done
}

/** The names of the other databases whose files differ. @param {State} before @param {State} after */
function changedDatabases(before, after) {
  const names = new Set([...before.others, ...after.others].map((it) => it.name))
  return [...names].filter((name) => {
    const [old, now] = [before, after].map((state) => state.others.find((it) => it.name === name)?.files ?? [])
    const read = (/** @type {State} */ state, /** @type {string} */ file) => readFileSync(join(state.datadir, file))
    return String(old) !== String(now) || old.some((file) => !read(before, file).equals(read(after, file)))
  })
}

/**
 * Whether the app's sequence may be behind where it was. One that was set back and then used can seem to have stayed or gone on.
 * @param {State} before @param {State} after @param {Sequence} was @param {Sequence} became
 */
function mayHaveGoneBack(before, after, was, became) {
  const lastLogged = (/** @type {State} */ state, /** @type {Sequence} */ it) => readFileSync(join(state.datadir, it.file)).subarray(0, LSN_BYTES)
  const wasWritten = !lastLogged(before, was).equals(lastLogged(after, became))
  return became.progress - (wasWritten ? became.lead : 0n) < was.progress
}

/** @param {SchemaObject} object */
const addressOf = ({ address: [type, names, args] }) => `${literal(type)}, ${textArray(names)}, ${textArray(args)}`

/** @param {SchemaObject} object */
function writeCreate(object) {
  const isRelation = ['table', 'view', 'sequence'].includes(object.kind)
  const revoke = isRelation ? `\nCALL pg_temp.undo_revoke_all(${literal(object.identity)});` : ''
  const definition = dollarQuoted(`\n${object.sql}${revoke}${object.properties}\n`)
  write(`\n${comment(`The ${object.label} was dropped.`)}CALL pg_temp.undo_create(${addressOf(object)}, ${definition});\n`)
  emit({ recreated: object.label })
}

/** @param {SchemaObject} object */
function writeDrop(object) {
  write(`\n${comment(`The ${object.label} was created.`)}CALL pg_temp.undo_drop(${addressOf(object)});\n`)
  emit({ removed: object.label })
}

/**
 * @param {Cluster} cluster The earlier state.
 * @param {{ after: string, tables: string[], database: string | null, procedures: string, allowPartial: boolean, onlyDeleted: boolean }} input
 */
export default async function undo(cluster, input) {
  const later = await cluster.bootAnother(input.after)
  const database = input.database ?? (await cluster.appDatabase())
  await cluster.connect(database)
  await later.connect(database)
  announce('reading the schema')
  const [before, after] = [await readState(cluster), await readState(later)]
  const differs = commitDifference([before.datadir, after.datadir])

  const [isWhole, allTables] = [input.tables.length === 0, [...before.tables, ...after.tables]]
  const chosen = isWhole ? allTables : chooseTables(allTables, input.tables, [...before.schema, ...after.schema])
  const ids = new Set(chosen.map((it) => it.id))
  const plan = input.onlyDeleted ? planSchema([], [], undefined) : planSchema(before.schema, after.schema, isWhole ? undefined : ids)
  if (isWhole && haveLargeObjectsChanged(before, after, differs)) plan.irreversible.push('large objects were changed')
  for (const name of isWhole && input.database === null ? changedDatabases(before, after) : []) {
    plan.irreversible.push(`the database ${name} may have changed too, and needs a script of its own (--database)`)
  }
  const { pairs, unclear } = pairTables(before.tables, after.tables, ids)
  plan.irreversible.push(...unclear.map((name) => `the table ${name} traded names with another, so its rows are left as they are`))
  for (const irreversible of plan.irreversible) emit({ irreversible })
  if (plan.irreversible.length > 0 && !input.allowPartial) return

  write(`${BEGIN_SCRIPT}\n${input.procedures}`)
  plan.dropFirst.forEach(writeDrop)
  plan.createFirst.forEach(writeCreate)
  const hasRows = (/** @type {import('./tables.mjs').Table | undefined} */ it) => !it || (it.file && !it.isUnlogged)
  /** @type {Map<string, Parameters<typeof writeRowChanges>[0]>} */
  const families = new Map()
  for (const [at, pair] of pairs.entries()) {
    if (!hasRows(pair.was) || !hasRows(pair.became)) {
      if (pair.was && hasRows(pair.was)) emit({ irreversible: `the rows of ${pair.was.name} went to a partitioned or unlogged table` })
      continue
    }
    // An extension fills its own tables when it is created.
    if (pair.table.isOfExtension && !pair.became && pair.table.userRows === null) continue
    if (input.onlyDeleted && !pair.became) {
      emit({ irreversible: `the table ${pair.table.name} was dropped, and comes back only without --only-deleted` })
      continue
    }
    const root = pair.table.partitionRoot ?? pair.table.name
    families.set(root, [...(families.get(root) ?? []), { number: at + 1, pair }])
  }
  for (const family of families.values()) await writeRowChanges(family, [before, after], differs, input.onlyDeleted)
  write('\nCALL pg_temp.undo_apply();\n')
  plan.createLast.forEach(writeCreate)
  for (const { identity } of [...plan.createFirst, ...plan.createLast].filter((it) => it.type === 'materialized view')) {
    const [[isPopulated]] = await select(before.pg, `SELECT relispopulated FROM pg_class WHERE oid = ${literal(identity)}::regclass`)
    if (isPopulated === 't') write(`REFRESH MATERIALIZED VIEW ${identity};\n`)
  }
  plan.dropLast.forEach(writeDrop)

  const recreated = new Set(plan.createFirst.map((it) => it.id))
  for (const was of before.sequences.filter((it) => isWhole || ids.has(it.table) || recreated.has(it.id))) {
    const became = after.sequences.find((it) => it.name === was.name)
    const hasGoneBack = became ? mayHaveGoneBack(before, after, was, became) : recreated.has(was.id) || recreated.has(was.table)
    if (hasGoneBack) write(`CALL pg_temp.undo_advance(${literal(was.name)}, ${was.value}, ${was.isCalled});\n`)
  }
  write('\nSELECT * FROM pg_temp.undo_report();\nCOMMIT;\n')
}
