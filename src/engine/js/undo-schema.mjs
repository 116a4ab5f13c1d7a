// Decides what takes back the changes to the schema, and which of them nothing can. Pure.
import { inCreationOrder } from './schema.mjs'

/** @typedef {import('./schema.mjs').SchemaObject} SchemaObject */

/** Dropping one of these loses no data. A table is dropped only if it is empty. */
const DROPPABLE = ['table', 'view', 'index', 'constraint', 'foreign key', 'trigger', 'rule', 'policy', 'function', 'type', 'schema', 'extension']

/** The first line in which two definitions differ. @param {SchemaObject} was @param {SchemaObject} became */
function difference(was, became) {
  const [old, now] = [was, became].map((it) => (it.sql + it.properties).split('\n').map((line) => line.trim().replace(/,$/, '')))
  const [lost, gained] = [old.find((line) => !now.includes(line)), now.find((line) => !old.includes(line))]
  const shown = [lost && `had \`${lost.slice(0, 200)}\``, gained && `got \`${gained.slice(0, 200)}\``].filter(Boolean)
  return shown.length > 0 ? `: it ${shown.join(' and ')}` : ''
}

/**
 * @param {SchemaObject[]} before
 * @param {SchemaObject[]} after
 * @param {Set<string> | undefined} tables The ids of the only tables to look at.
 */
export function planSchema(before, after, tables) {
  const index = (/** @type {SchemaObject[]} */ objects) => ({
    byLabel: new Map(objects.map((it) => [it.label, it])),
    byId: new Map(objects.map((it) => [it.id, it])),
    wanted: objects.filter((it) => !tables || tables.has(it.table ?? '')),
  })
  const [old, now] = [index(before), index(after)]
  /** An object that was dropped and made again counts as the same one. @type {(it: SchemaObject, other: typeof old) => SchemaObject | undefined} */
  const counterpart = (it, other) => other.byId.get(it.id) ?? other.byLabel.get(it.label)
  const irreversible = []
  /** The ids of tables whose definitions differ. @type {Set<string>} */
  const altered = new Set()

  for (const was of old.wanted) {
    const became = counterpart(was, now)
    if (!became || (became.label === was.label && became.sql + became.properties === was.sql + was.properties)) continue
    if (was.kind === 'table' && was.sql !== became.sql) altered.add(was.id).add(became.id)
    // A part that is still there follows its table's names.
    else if (altered.has(was.table ?? '') && was.id === became.id) continue
    const what = became.label === was.label ? `altered${difference(was, became)}` : `renamed to ${became.identity}`
    irreversible.push(`the ${was.label} was ${what}`)
  }

  const isIntact = (/** @type {SchemaObject} */ it) => !altered.has(it.table ?? '')
  const isMissing = (/** @type {SchemaObject} */ it) => !counterpart(it, now)
  const dropped = inCreationOrder(old.wanted.filter((it) => isMissing(it) && isIntact(it)), (it) => !isMissing(it))
  const recreated = dropped.filter((it) => it.kind !== 'unsupported')
  // A dropped part of an altered table may no longer fit it. A new part may have taken its place, and so stays.
  const lostParts = old.wanted.filter((it) => isMissing(it) && !isIntact(it))
  irreversible.push(...[...dropped.filter((it) => it.kind === 'unsupported'), ...lostParts].map((it) => `the ${it.label} was dropped`))
  const incomplete = new Set(old.wanted.filter((it) => lostParts.some((part) => part.table === it.id)).map((it) => counterpart(it, now)?.id))
  const isStaying = (/** @type {SchemaObject} */ it) => it.table !== undefined && incomplete.has(it.table)

  const isNew = (/** @type {SchemaObject} */ it) => !counterpart(it, old)
  const created = inCreationOrder(now.wanted.filter((it) => isNew(it) && !isStaying(it)), (it) => !isNew(it) || isStaying(it)).reverse()
  const newTables = new Set(created.filter((it) => it.id === it.table).map((it) => it.id))
  const goesWithAnother = (/** @type {SchemaObject} */ it) =>
    (it.id !== it.table && newTables.has(it.table ?? '')) ||
    (it.kind === 'domain constraint' && [...it.needs].some((domain) => domain.kind === 'type' && isNew(domain)))
  const removed = created.filter((it) => !goesWithAnother(it))
  const staying = [...removed.filter((it) => !DROPPABLE.includes(it.kind)), ...now.wanted.filter((it) => isNew(it) && isStaying(it))]
  irreversible.push(...staying.map((it) => `the ${it.label} was created`))

  // A table that comes back is made whole while it is empty. A rule on another table's rows waits until those are back.
  const backTables = new Set(recreated.filter((it) => it.kind === 'table').map((it) => it.id))
  const early = inCreationOrder(recreated.filter((it) => !it.afterRows || backTables.has(it.table ?? '')), (it) => !recreated.includes(it))
  const droppable = removed.filter((it) => DROPPABLE.includes(it.kind))
  const isPartOfTable = (/** @type {SchemaObject} */ it) => it.table !== undefined && it.kind !== 'table'
  return {
    irreversible,
    dropFirst: droppable.filter(isPartOfTable),
    createFirst: early,
    createLast: recreated.filter((it) => !early.includes(it)),
    dropLast: droppable.filter((it) => !isPartOfTable(it)),
  }
}
