// Pairs the tables of two states, and their columns, so that rows can be compared across an `ALTER TABLE`. Pure.

/**
 * @typedef {import('./tables.mjs').Table} Table
 * @typedef {import('./tables.mjs').TableColumn} TableColumn
 * @typedef {{ was: Table | undefined, became: Table | undefined, table: Table }} Pair `table` is the later one, if there is one.
 *
 * @typedef {object} Columns
 * @property {{ was: TableColumn, became: TableColumn }[]} shared Those whose values are compared and put back.
 * @property {string[]} key The later names of the key, if it is the same on both sides.
 * @property {TableColumn[]} added
 * @property {TableColumn[]} converted Those whose earlier values are not values of their later type.
 */

/** Each of these types has all the values of those before it, and prints them in the same way. */
const WIDENINGS = [['smallint', 'integer', 'bigint', 'numeric'], ['character varying', 'text']]

/** @param {string} was @param {string} became */
function holdsEveryValue(was, became) {
  const [[oldBase, oldLength], [newBase, newLength]] = [was, became].map((type) => /^(character varying)\((\d+)\)$/.exec(type)?.slice(1) ?? [type])
  if (newLength !== undefined) return Number(oldLength) <= Number(newLength)
  return was === became || (was === 'text' && became === 'character varying') ||
    WIDENINGS.some((types) => types.includes(oldBase) && types.indexOf(oldBase) <= types.indexOf(newBase))
}

/**
 * A table that was renamed, or dropped and made again, is the same table. One whose name went to another, while it or
 * that other is in both states, is `unclear`: its rows may have been moved between the two.
 * @param {Table[]} before @param {Table[]} after @param {Set<string>} ids Those of the tables that are wanted.
 */
export function pairTables(before, after, ids) {
  const finder = (/** @type {Table[]} */ tables) => {
    const [byId, byName] = [new Map(tables.map((it) => [it.id, it])), new Map(tables.map((it) => [it.name, it]))]
    return (/** @type {Table} */ it) => [...new Set([byId.get(it.id), byName.get(it.name)])].filter((found) => found !== undefined)
  }
  const [earlier, later] = [finder(before), finder(after)]
  /** @type {Pair[]} */
  const all = [
    ...before.map((was) => ({ was, became: later(was).at(0), table: later(was).at(0) ?? was })),
    ...after.filter((it) => earlier(it).length === 0).map((became) => ({ was: undefined, became, table: became })),
  ]
  const isWanted = (/** @type {Pair} */ { was, table }) => ids.has(table.id) || (was !== undefined && ids.has(was.id))
  const isClear = (/** @type {Pair} */ { was, became }) => !was || !became || later(was).length + earlier(became).length === 2
  const wanted = all.filter(isWanted)
  return { pairs: wanted.filter(isClear), unclear: wanted.filter((it) => !isClear(it)).map((it) => (it.was ?? it.table).name) }
}

/** @param {Pair} pair @returns {Columns} */
export function pairColumns({ was: earlier, table }) {
  const old = earlier ?? table
  const byNumber = (/** @type {TableColumn} */ it, /** @type {Table} */ other) =>
    old.id === table.id ? other.columns.find(({ number }) => number === it.number) : undefined
  const matches = table.columns.map((became) => ({
    was: byNumber(became, old) ?? old.columns.find((it) => it.name === became.name && !byNumber(it, table)),
    became,
  }))
  const comparable = matches.flatMap(({ was, became }) => (was && holdsEveryValue(was.type, became.type) ? [{ was, became }] : []))
  const oldKey = old.key.map((name) => comparable.find((it) => it.was.name === name)?.became.name)
  const key = oldKey.length === table.key.length && table.key.every((name) => oldKey.includes(name)) ? table.key : []
  const others = matches.filter(({ became }) => !became.isGenerated && !comparable.some((it) => it.became === became))
  return {
    shared: comparable.filter(({ became }) => !became.isGenerated || key.includes(became.name)),
    key,
    added: others.filter((it) => !it.was).map((it) => it.became),
    converted: others.filter((it) => it.was).map((it) => it.became),
  }
}
