// The script of `archiver history --html`. Stored text reaches the page only as text nodes and canvas text.
// Only the rows in sight have elements, and the chart has one bar for each few pixels, so size does not slow it.
/* global document, window, ResizeObserver */

/**
 * @typedef {{time: number, commit: number, text: string}} Base
 * @typedef {Base & {kind: 'transaction', xid: number, lsn: string, flags: string, inserted: number, updated: number,
 *   deleted: number, destructive: boolean, removesAll: boolean, timeBefore?: number, rolledBack?: boolean}} Transaction
 * @typedef {Base & {kind: 'gap', from: number, undo: string | null}} Gap
 * @typedef {{kind: 'backup', time: number, commit: number, flags: string, pins: string[]}} Backup
 * @typedef {{from: number, to: number}} Span
 * @typedef {[number, number, number, string, number, number, number, number, number, number, string, number?, boolean?]} Packed
 * @typedef {{store: string, writtenAt: number, since: number | null, until: number | null, filters: string[],
 *   commands: Record<string, string>, windows: (Span & {flags: string})[], backups: Omit<Backup, 'kind'>[]}} About
 * @typedef {{inserted: number, updated: number, deleted: number, removesAll: boolean, top: Transaction}} Bar
 */

const ROW_HEIGHT = 26
/** Browsers cap an element's height, so a longer list scrolls by more than a row for each row's height. */
const MAX_EXTENT = 8_000_000
const BAR_WIDTH = 4
const PLOT = { left: 58, right: 16, top: 18, bottom: 160, windows: 168, backups: 191, axis: 219 }
const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000]

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id))
const chart = /** @type {HTMLCanvasElement} */ (byId('chart'))
const search = /** @type {HTMLInputElement} */ (byId('search'))
const onlyDestructive = /** @type {HTMLInputElement} */ (byId('destructive'))
const list = byId('list')

/** @type {{about: About, rows: (Packed | Omit<Gap, 'kind'>)[]}} */
const { about, rows } = JSON.parse(byId('data').textContent ?? '')
const events = rows.map(unpack)
const gaps = events.filter((event) => event.kind === 'gap')
/** @type {Backup[]} */
const backups = about.backups.map((backup) => ({ kind: 'backup', ...backup }))
const whole = wholeSpan()

const state = {
  span: whole,
  shown: events,
  /** @type {Transaction | Gap | Backup | undefined} */
  chosen: undefined,
  /** @type {Map<number, Bar>} */
  bars: new Map(),
  /** @type {Span | undefined} The pixels that the pointer is dragged over. */
  drag: undefined,
}

/** @returns {Transaction | Gap} */
function unpack(/** @type {Packed | Omit<Gap, 'kind'>} */ row) {
  if (!Array.isArray(row)) return { kind: 'gap', ...row }
  const [time, xid, commit, lsn, place, inserted, updated, deleted, destructive, removesAll, text, timeBefore, rolledBack] = row
  const { flags } = about.windows[place]
  const counts = { inserted, updated, deleted }
  return { kind: 'transaction', time, xid, commit, lsn, flags, text, timeBefore, rolledBack, ...counts, destructive: !!destructive, removesAll: !!removesAll }
}

/** All that was asked for, with a margin. Backups from long before the WAL would squeeze it, and are left out. */
function wholeSpan() {
  const ends = [...about.windows.flatMap((it) => [it.from, it.to]), ...gaps.map((it) => it.from), ...events.map((it) => it.time)]
  if (ends.length === 0) ends.push(backups.at(-1)?.time ?? about.writtenAt)
  const from = Math.max(ends.reduce((a, b) => Math.min(a, b)), about.since ?? -Infinity)
  const to = Math.max(from, Math.min(ends.reduce((a, b) => Math.max(a, b)), about.until ?? Infinity))
  const margin = Math.max((to - from) / 50, 50)
  return { from: from - margin, to: to + margin }
}

const number = (/** @type {number} */ value) => value.toLocaleString('en-US')
const count = (/** @type {number} */ value, /** @type {string} */ noun) => `${number(value)} ${noun}${value === 1 ? '' : 's'}`
const iso = (/** @type {number} */ time) => new Date(time).toISOString()
const clock = (/** @type {number} */ time) => iso(time).slice(0, 19).replace('T', ' ')
const color = (/** @type {string} */ name) => window.getComputedStyle(chart).getPropertyValue(`--${name}`)

function element(/** @type {string} */ tag, /** @type {string} */ className, /** @type {(Node | string)[]} */ ...children) {
  const made = document.createElement(tag)
  made.className = className
  made.append(...children)
  return made
}

// The chart

const plotWidth = () => Math.max(1, chart.clientWidth - PLOT.left - PLOT.right)
const xOf = (/** @type {number} */ time) => PLOT.left + ((time - state.span.from) / (state.span.to - state.span.from)) * plotWidth()
const timeAt = (/** @type {number} */ x) => state.span.from + ((x - PLOT.left) / plotWidth()) * (state.span.to - state.span.from)
const barAt = (/** @type {number} */ x) => Math.floor(x / BAR_WIDTH)
const total = (/** @type {Bar | Transaction} */ it) => it.inserted + it.updated + it.deleted

/** A click on a bar chooses its most harmful transaction. */
const weight = (/** @type {Transaction} */ it) => total(it) + (it.destructive ? 1e12 : 0) + (it.removesAll ? 1e13 : 0)

function sumBars() {
  const scale = plotWidth() / (state.span.to - state.span.from)
  state.bars = new Map()
  for (const event of state.shown) {
    if (event.kind === 'gap') continue
    const at = barAt(PLOT.left + (event.time - state.span.from) * scale)
    const bar = state.bars.get(at) ?? { inserted: 0, updated: 0, deleted: 0, removesAll: false, top: event }
    bar.inserted += event.inserted
    bar.updated += event.updated
    bar.deleted += event.deleted
    bar.removesAll ||= event.removesAll
    if (weight(event) > weight(bar.top)) bar.top = event
    state.bars.set(at, bar)
  }
}

function drawChart() {
  const ratio = window.devicePixelRatio
  chart.width = chart.clientWidth * ratio
  chart.height = chart.clientHeight * ratio
  const pen = /** @type {CanvasRenderingContext2D} */ (chart.getContext('2d'))
  pen.scale(ratio, ratio)
  pen.font = '11px system-ui, sans-serif'
  pen.textBaseline = 'middle'
  const heightOf = drawScale(pen)
  drawTimeAxis(pen)
  pen.beginPath()
  pen.rect(PLOT.left, 0, plotWidth(), chart.clientHeight)
  pen.clip()
  drawArchive(pen)
  drawChoice(pen)
  drawBars(pen, heightOf)
}

/** The scale is logarithmic, so that one row shows beside a million. Returns a bar's height for a number of rows. */
function drawScale(/** @type {CanvasRenderingContext2D} */ pen) {
  const powers = Math.max(1, Math.ceil(Math.log10(Math.max(1, ...[...state.bars.values()].map(total)))))
  const heightOf = (/** @type {number} */ changed) => ((Math.log10(changed) + 0.4) / (powers + 0.4)) * (PLOT.bottom - PLOT.top)
  pen.textAlign = 'right'
  for (let power = 0; power <= powers; power++) {
    const y = Math.round(PLOT.bottom - heightOf(10 ** power))
    pen.fillStyle = color('line')
    pen.fillRect(PLOT.left, y, plotWidth(), 1)
    pen.fillStyle = color('muted')
    pen.fillText(power ? (10 ** power).toLocaleString('en-US', { notation: 'compact' }) : '1 row', PLOT.left - 8, y)
  }
  return heightOf
}

function drawTimeAxis(/** @type {CanvasRenderingContext2D} */ pen) {
  const { from, to } = state.span
  const least = ((to - from) * 130) / plotWidth()
  const steps = [1, 5, 20, 100, 500, ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 30].map((n) => n * unit)), HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR]
  const step = steps.find((it) => it >= least) ?? Math.ceil(least / DAY) * DAY
  const [start, end] = step >= DAY ? [0, 10] : step >= MINUTE ? [5, 16] : step >= SECOND ? [11, 19] : [11, 23]
  pen.textAlign = 'center'
  pen.fillStyle = color('muted')
  for (let time = Math.ceil(from / step) * step; time <= to; time += step) {
    pen.fillRect(Math.round(xOf(time)), PLOT.axis - 13, 1, 4)
    const label = iso(time).slice(start, end).replace('T', ' ')
    if (xOf(time) + pen.measureText(label).width / 2 < chart.clientWidth) pen.fillText(label, xOf(time), PLOT.axis)
  }
}

function drawArchive(/** @type {CanvasRenderingContext2D} */ pen) {
  const band = (/** @type {number} */ a, /** @type {number} */ b, /** @type {number} */ y, /** @type {number} */ height) => {
    const [left, right] = [Math.max(0, xOf(Math.min(a, b))), Math.min(chart.clientWidth, xOf(Math.max(a, b)))]
    if (left <= right) pen.fillRect(left, y, Math.max(3, right - left), height)
  }
  pen.fillStyle = color('window')
  about.windows.forEach((it) => band(it.from, it.to, PLOT.windows, 10))
  pen.fillStyle = color('gap')
  gaps.forEach((it) => band(it.from, it.time, PLOT.windows, 10))
  pen.globalAlpha = 0.15
  gaps.forEach((it) => band(it.from, it.time, PLOT.top, PLOT.windows - PLOT.top))
  pen.globalAlpha = 1

  pen.fillStyle = color('muted')
  for (const { time } of backups.filter((it) => it.pins.length === 0)) {
    pen.beginPath()
    pen.arc(xOf(time), PLOT.backups, 4, 0, 2 * Math.PI)
    pen.fill()
  }
  pen.fillStyle = color('pin')
  for (const { time, pins } of backups.filter((it) => it.pins.length > 0)) {
    const [x, y] = [xOf(time), PLOT.backups]
    const isAtEdge = x > chart.clientWidth - 160
    polygon(pen, [[x - 6, y], [x, y - 6], [x + 6, y], [x, y + 6]])
    pen.textAlign = isAtEdge ? 'right' : 'left'
    pen.fillText(pins.join(', '), x + (isAtEdge ? -9 : 9), y)
  }
}

function drawChoice(/** @type {CanvasRenderingContext2D} */ pen) {
  pen.fillStyle = color('text')
  pen.globalAlpha = 0.13
  if (state.drag) pen.fillRect(state.drag.from, 0, state.drag.to - state.drag.from, PLOT.backups + 10)
  if (state.chosen) pen.fillRect(barAt(xOf(state.chosen.time)) * BAR_WIDTH - 4, 0, BAR_WIDTH + 7, PLOT.backups + 10)
  pen.globalAlpha = 1
}

function drawBars(/** @type {CanvasRenderingContext2D} */ pen, /** @type {(changed: number) => number} */ heightOf) {
  const kinds = /** @type {const} */ (['inserted', 'updated', 'deleted'])
  const colors = kinds.map(color)
  for (const [at, bar] of state.bars) {
    const x = at * BAR_WIDTH
    let y = PLOT.bottom
    kinds.forEach((kind, index) => {
      if (bar[kind] === 0) return
      const height = Math.max(2, (heightOf(total(bar)) * bar[kind]) / total(bar))
      pen.fillStyle = colors[index]
      pen.fillRect(x, (y -= height), BAR_WIDTH - 1, height)
    })
    if (bar.removesAll) {
      pen.fillStyle = colors[2]
      polygon(pen, [[x - 4, y - 13], [x + 7, y - 13], [x + 1.5, y - 3]])
    }
  }
}

function polygon(/** @type {CanvasRenderingContext2D} */ pen, /** @type {number[][]} */ corners) {
  pen.beginPath()
  corners.forEach(([x, y]) => pen.lineTo(x, y))
  pen.fill()
}

/** What a click at this place of the chart means. */
function eventAt(/** @type {number} */ x, /** @type {number} */ y) {
  const distance = (/** @type {{time: number}} */ it) => Math.abs(xOf(it.time) - x)
  if (y > PLOT.backups - 9) return backups.filter((it) => distance(it) < 10).sort((a, b) => distance(a) - distance(b))[0]
  const gap = gaps.find((it) => xOf(Math.min(it.from, it.time)) - 4 <= x && x <= xOf(Math.max(it.from, it.time)) + 4)
  const near = [0, -1, 1].flatMap((offset) => state.bars.get(barAt(x) + offset)?.top ?? [])
  const top = near.sort((a, b) => weight(b) - weight(a))[0]
  return y > PLOT.bottom ? (gap ?? top) : (top ?? gap)
}

// The list

const rowsInSight = () => Math.max(1, Math.floor(list.clientHeight / ROW_HEIGHT))
const lastStart = () => Math.max(0, state.shown.length - rowsInSight())
const scrollRange = () => Math.max(1, list.scrollHeight - list.clientHeight)
const firstInSight = () => Math.round((list.scrollTop / scrollRange()) * lastStart())

function drawList() {
  byId('extent').style.height = `${Math.min(MAX_EXTENT, lastStart() * ROW_HEIGHT) + list.clientHeight}px`
  byId('rows').style.height = `${list.clientHeight}px`
  const first = firstInSight()
  byId('rows').replaceChildren(...state.shown.slice(first, first + rowsInSight() + 1).map(listRow))
}

function listRow(/** @type {Transaction | Gap} */ event) {
  const [style, name] = event.kind === 'gap' ? ['gap', 'gap'] : [event.destructive ? 'destructive' : '', `${event.xid}`]
  const row = element('div', `row ${style}`, ...[clock(event.time), name, event.text].map((text) => element('span', '', text)))
  row.role = 'option'
  row.ariaSelected = `${event === state.chosen}`
  row.addEventListener('click', () => choose(event))
  return row
}

function scrollTo(/** @type {number} */ index) {
  const first = firstInSight()
  if (index < 0 || (first <= index && index < first + rowsInSight())) return
  list.scrollTop = ((index - Math.floor(rowsInSight() / 2)) / Math.max(1, lastStart())) * scrollRange()
}

// What was chosen

function drawDetails() {
  const { chosen } = state
  if (!chosen) return byId('details').replaceChildren(element('p', 'muted', 'Choose a transaction to see its commands.'))
  const when = `${iso(chosen.time).slice(0, 23).replace('T', ' ')} UTC, commit ${chosen.commit}`
  const describe = (/** @type {string} */ title, /** @type {string} */ place, /** @type {string} */ text, /** @type {HTMLElement[]} */ commands) =>
    byId('details').replaceChildren(element('h2', '', title), element('p', 'muted', place), element('p', 'changes', text), ...commands)

  if (chosen.kind === 'transaction') {
    describe(`Transaction ${chosen.xid}`, `${when}, LSN ${chosen.lsn}`, chosen.text, transactionCommands(chosen))
  } else if (chosen.kind === 'gap') {
    describe('Gap', `${clock(chosen.from)} to ${when}`, chosen.text, chosen.undo ? [undoCommand(chosen.undo)] : [])
  } else {
    describe('Backup', when, chosen.pins.map((pin) => `pinned as ${pin}`).join(', '), stateCommands('of this backup', chosen.flags))
  }
}

function undoCommand(/** @type {string} */ line) {
  return command('Write SQL that takes it back', `${line} --output undo.sql`)
}

/** After a rollback two transactions can have one XID, and then times name the states. */
function transactionCommands(/** @type {Transaction} */ { xid, time, timeBefore, rolledBack, flags }) {
  if (rolledBack) return stateCommands('just after it', ` --to-time ${iso(time)}${flags}`)
  const [change, before] = timeBefore === undefined
    ? [`--xid ${xid}`, `--before ${xid}`]
    : [`--since ${iso(timeBefore)} --until ${iso(time)}`, `--to-time ${iso(timeBefore)}`]
  return [undoCommand(`${about.commands.undo} ${change}${flags}`), ...stateCommands('just before it', ` ${before}${flags}`)]
}

function stateCommands(/** @type {string} */ which, /** @type {string} */ flags) {
  return [
    command(`Query the database ${which}`, `${about.commands.query}${flags} 'SELECT 1'`),
    command(`Open the database ${which}`, `${about.commands.open}${flags}`),
    command(`Restore the database ${which}`, `${about.commands.restore}${flags} --into restored`),
  ]
}

function command(/** @type {string} */ title, /** @type {string} */ line) {
  const [code, button] = [element('code', '', line), element('button', '', 'Copy')]
  button.addEventListener('click', async () => {
    try {
      await window.navigator.clipboard.writeText(line)
      button.textContent = 'Copied'
    } catch {
      // A page that is served over plain HTTP has no clipboard.
      window.getSelection()?.selectAllChildren(code)
      button.textContent = 'Selected'
    }
  })
  return element('div', 'command', element('h3', '', title), button, code)
}

function choose(/** @type {Transaction | Gap | Backup | undefined} */ event) {
  state.chosen = event
  if (event && event.kind !== 'backup') scrollTo(state.shown.indexOf(event))
  drawDetails()
  drawList()
  drawChart()
}

/** Applies the zoom and the filters. A gap passes every filter, since anything may have happened in it. */
function refresh() {
  const [words, { from, to }, destructive] = [search.value.trim().toLowerCase(), state.span, onlyDestructive.checked]
  state.shown = events.filter((it) => it.kind === 'gap'
    ? Math.max(it.from, it.time) >= from && Math.min(it.from, it.time) <= to
    : it.time >= from && it.time <= to && (it.destructive || !destructive) && (!words || `${it.xid}` === words || it.text.toLowerCase().includes(words)))
  const shown = state.shown.filter((it) => it.kind === 'transaction').length
  byId('shown').textContent = `${number(shown)} of ${count(events.length - gaps.length, 'transaction')}`
  byId('reset').toggleAttribute('disabled', state.span === whole)
  sumBars()
  drawList()
  list.scrollTop = list.scrollHeight
  choose(state.chosen)
}

function zoom(/** @type {Span} */ span) {
  state.span = span
  refresh()
}

chart.addEventListener('pointerdown', (event) => {
  chart.setPointerCapture(event.pointerId)
  state.drag = { from: event.offsetX, to: event.offsetX }
})
chart.addEventListener('pointermove', (event) => {
  if (!state.drag) return
  state.drag.to = event.offsetX
  drawChart()
})
chart.addEventListener('pointercancel', () => (state.drag = undefined))
chart.addEventListener('pointerup', (event) => {
  if (!state.drag) return
  const [left, right] = [state.drag.from, event.offsetX].sort((a, b) => a - b)
  state.drag = undefined
  if (right - left < 6) return choose(eventAt(event.offsetX, event.offsetY) ?? state.chosen)
  zoom({ from: timeAt(left), to: Math.max(timeAt(right), timeAt(left) + 10) })
})
list.addEventListener('scroll', drawList)
list.addEventListener('keydown', (event) => {
  const step = { ArrowUp: -1, ArrowDown: 1, PageUp: -rowsInSight(), PageDown: rowsInSight(), Home: -Infinity, End: Infinity }[event.key]
  if (!step) return
  event.preventDefault()
  const at = state.shown.findIndex((it) => it === state.chosen)
  choose(state.shown[Math.max(0, Math.min(state.shown.length - 1, (at < 0 ? firstInSight() : at) + step))])
})
byId('reset').addEventListener('click', () => zoom(whole))
search.addEventListener('input', refresh)
onlyDestructive.addEventListener('change', refresh)
window.matchMedia('(prefers-color-scheme: dark)').addEventListener('change', drawChart)

byId('pins').hidden = backups.every((it) => it.pins.length === 0)
byId('store').textContent = about.store
const totals = [count(events.length - gaps.length, 'transaction'), count(gaps.length, 'gap'), count(backups.length, 'backup')]
const only = about.filters.length > 0 ? ` Only ${about.filters.join(', ')}.` : ''
byId('summary').textContent = `${totals.join(', ')}.${only} Written ${clock(about.writtenAt)} UTC.`
state.chosen = events.findLast((it) => it.kind === 'transaction' && it.destructive) ?? events.at(-1)
refresh()
new ResizeObserver(() => {
  sumBars()
  drawList()
  drawChart()
}).observe(list)
