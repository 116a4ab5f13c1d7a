// Finds the row versions that may differ between two copies of a table, from its files and without reading its rows.
//
// A row version that has the same bytes in the same place is the same row in both, unless the transaction that made or
// deleted it has committed in only one. The layout is that of `bufpage.h` and `htup_details.h`, alike in Postgres 16 to 19.
import { closeSync, existsSync, openSync, readFileSync, readSync, readdirSync } from 'node:fs'
import { join } from 'node:path'

const PAGE = 8192
const PAGES_PER_FILE = 131072
const PAGES_PER_READ = 128
const [PAGE_LOWER, PAGE_HEADER] = [12, 24]
const [LINE_POINTER_NORMAL, LINE_POINTER_REDIRECT] = [1, 2]
const [XMIN, XMAX, NEXT_VERSION, INFOMASK, AFTER_INFOMASK] = [0, 4, 12, 20, 22]
/** The item number that stands for the next version of a row that went to another partition. */
const MOVED_PARTITIONS = 0xfffd
/** Readers set these bits to remember that a transaction has ended. */
const HINT_BITS = 0x0f00
const XMAX_IS_MULTI = 0x1000
const XMAX_IS_LOCK = 0x0080
const XIDS_PER_FILE = 1 << 20
const TIDS_PER_BATCH = 20_000

/** Tells whether a transaction has committed in just one of the datadirs. @param {string[]} datadirs */
export function commitDifference(datadirs) {
  const logs = datadirs.map((datadir) => {
    const dir = join(datadir, 'pg_xact')
    return new Map(readdirSync(dir).map((name) => [parseInt(name, 16), readFileSync(join(dir, name))]))
  })
  const hasCommitted = (/** @type {number} */ side, /** @type {number} */ xid) => {
    const byte = logs[side].get(Math.floor(xid / XIDS_PER_FILE))?.[(xid % XIDS_PER_FILE) >> 2] ?? 0
    return ((byte >> ((xid & 3) * 2)) & 3) === 1
  }
  return (/** @type {number} */ xid) => hasCommitted(0, xid) !== hasCommitted(1, xid)
}

/** Reads on from `firstPage`. What lies past the file's end stays zeros, which is an empty page. @param {string} path @param {number} firstPage @param {Buffer} into */
function readPages(path, firstPage, into) {
  const segment = Math.floor(firstPage / PAGES_PER_FILE)
  const file = segment === 0 ? path : `${path}.${segment}`
  into.fill(0)
  if (segment > 0 && !existsSync(file)) return 0
  const fd = openSync(file, 'r')
  let length = 0
  for (let more = 1; more > 0 && length < into.length; length += more) {
    more = readSync(fd, into, length, into.length - length, (firstPage % PAGES_PER_FILE) * PAGE + length)
  }
  closeSync(fd)
  return length
}

/** @param {Buffer} page */
const itemCount = (page) => Math.max(0, (page.readUInt16LE(PAGE_LOWER) - PAGE_HEADER) >> 2)

/** @param {Buffer} page @param {number} item */
function tupleAt(page, item) {
  const pointer = item < itemCount(page) ? page.readUInt32LE(PAGE_HEADER + 4 * item) : 0
  const start = pointer & 0x7fff
  return ((pointer >> 15) & 3) === LINE_POINTER_NORMAL ? page.subarray(start, start + (pointer >>> 17)) : undefined
}

/** @param {Buffer} a @param {Buffer} b */
const isSameTuple = (a, b) =>
  a.compare(b, 0, XMAX + 4, 0, XMAX + 4) === 0 &&
  ((a.readUInt16LE(INFOMASK) ^ b.readUInt16LE(INFOMASK)) & ~HINT_BITS) === 0 &&
  a.compare(b, AFTER_INFOMASK, b.length, AFTER_INFOMASK) === 0

/**
 * Their places, as arrays of `tid` in SQL.
 * @param {string[]} paths The table's file in each datadir.
 * @param {(xid: number) => boolean} differs
 */
export function* changedPlaces(paths, differs) {
  const buffers = paths.map(() => Buffer.alloc(PAGES_PER_READ * PAGE))
  const isInDoubt = (/** @type {Buffer} */ tuple) =>
    differs(tuple.readUInt32LE(XMIN)) || differs(tuple.readUInt32LE(XMAX)) || (tuple.readUInt16LE(INFOMASK) & XMAX_IS_MULTI) !== 0
  let tids = []
  for (let first = 0, isLast = false; !isLast; first += PAGES_PER_READ) {
    const length = Math.max(...paths.map((path, side) => readPages(path, first, buffers[side])))
    for (let at = 0; at < length; at += PAGE) {
      const [left, right] = buffers.map((buffer) => buffer.subarray(at, at + PAGE))
      const [isSamePage, items] = [left.equals(right), Math.max(itemCount(left), itemCount(right))]
      for (let item = 0; item < items; item++) {
        const a = tupleAt(left, item)
        const b = isSamePage ? a : tupleAt(right, item)
        const isChanged = a && b ? isInDoubt(a) || !(isSamePage || isSameTuple(a, b)) : a !== b
        if (isChanged) tids.push(`"(${first + at / PAGE},${item + 1})"`)
      }
    }
    isLast = length < PAGES_PER_READ * PAGE
    if (tids.length >= TIDS_PER_BATCH || (isLast && tids.length > 0)) {
      yield `'{${tids.join(',')}}'::tid[]`
      tids = []
    }
  }
}

/**
 * Follows a row through its updates in the later copy of a table. The result is the place of its last version, `'moved'` if
 * it went to another partition, `'deleted'`, or nothing if it was not updated or Postgres has pruned the trace.
 * @param {string} path @param {(xid: number) => boolean} differs
 */
export function versionFollower(path, differs) {
  /** Old and new versions are mostly on two pages at a time. @type {Map<number, Buffer>} */
  const pages = new Map()
  const pageAt = (/** @type {number} */ number) => {
    if (pages.size > PAGES_PER_READ) pages.clear()
    const page = pages.get(number) ?? Buffer.alloc(PAGE)
    if (!pages.has(number)) readPages(path, number, page)
    pages.set(number, page)
    return page
  }
  return (/** @type {string} */ place, /** @type {number} */ xmin) => {
    let [number, item] = place.slice(1, -1).split(',').map(Number)
    const pointer = item <= itemCount(pageAt(number)) ? pageAt(number).readUInt32LE(PAGE_HEADER + 4 * (item - 1)) : 0
    const isRedirect = ((pointer >> 15) & 3) === LINE_POINTER_REDIRECT
    if (isRedirect) item = pointer & 0x7fff
    let tuple = tupleAt(pageAt(number), item - 1)
    if (!isRedirect && tuple?.readUInt32LE(XMIN) !== xmin) return undefined
    for (const seen = new Set(); tuple && !seen.has(`${number},${item}`); ) {
      seen.add(`${number},${item}`)
      const [high, low, nextItem] = [0, 2, 4].map((at) => tuple?.readUInt16LE(NEXT_VERSION + at) ?? 0)
      const [xmax, isMulti] = [tuple.readUInt32LE(XMAX), (tuple.readUInt16LE(INFOMASK) & XMAX_IS_MULTI) !== 0]
      if (nextItem === MOVED_PARTITIONS && (isMulti || differs(xmax))) return 'moved'
      const isLast = high * 0x10000 + low === number && nextItem === item
      if (isLast && !isMulti && differs(xmax) && (tuple.readUInt16LE(INFOMASK) & XMAX_IS_LOCK) === 0) return 'deleted'
      tuple = nextItem === MOVED_PARTITIONS || nextItem === 0 ? undefined : tupleAt(pageAt(high * 0x10000 + low), nextItem - 1)
      const writer = tuple?.readUInt32LE(XMIN) ?? 0
      if (!differs(writer) || !(isMulti || writer === xmax)) break
      number = high * 0x10000 + low
      item = nextItem
    }
    return `(${number},${item})` === place ? undefined : `(${number},${item})`
  }
}
