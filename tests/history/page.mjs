// Uses the page of `history --html` in Chromium: page.mjs SCENARIO FILE EXPECTED_JSON. page.rs runs it.
/* global window */
import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'

// The package is in the tool cache, which `require` finds through NODE_PATH and `import` does not.
const { chromium } = createRequire(import.meta.url)('playwright-core')
const [scenario, file, expected] = process.argv.slice(2)

const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args: ['--disable-gpu', '--disable-quic'] })
const context = await browser.newContext({ offline: true, permissions: ['clipboard-read', 'clipboard-write'] })
const page = await context.newPage()
page.setDefaultTimeout(120_000)
const [problems, requests] = [[], []]
page.on('pageerror', (error) => problems.push(error.message))
page.on('console', (message) => message.type() === 'error' && problems.push(message.text()))
page.on('request', (request) => requests.push(request.url()))

const rows = page.getByRole('option')
const search = (text) => page.getByRole('searchbox').fill(text)
const shown = async () => Number((await page.getByRole('status').textContent()).split(' ')[0].replaceAll(',', ''))
const chosen = () => page.locator('#details .changes').textContent()

/** Each command of what is chosen, as its button copies it. */
async function copyAll() {
  const copied = []
  for (const command of await page.locator('.command').all()) {
    await command.getByRole('button').click()
    await command.getByRole('button', { name: 'Copied' }).waitFor()
    copied.push(await page.evaluate(() => navigator.clipboard.readText()))
  }
  return copied
}

/** The middle of the chart's pixels that have a color of the legend, in the band between two heights. */
async function placeOf(color, top, bottom) {
  const x = await page.locator('#chart').evaluate((chart, [color, top, bottom]) => {
    const wanted = window.getComputedStyle(chart).getPropertyValue(`--${color}`)
    const { data } = chart.getContext('2d').getImageData(0, top, chart.width, bottom - top)
    const found = []
    for (let at = 0; at < data.length; at += 4) {
      const hex = ((data[at] << 16) | (data[at + 1] << 8) | data[at + 2]).toString(16).padStart(6, '0')
      if (`#${hex}` === wanted && data[at + 3] === 255) found.push((at / 4) % chart.width)
    }
    return found.sort((a, b) => a - b)[found.length >> 1]
  }, [color, top, bottom])
  assert.ok(x > 0, `the chart has nothing in the color of "${color}"`)
  const box = await page.locator('#chart').boundingBox()
  return [box.x + x, box.y + (top + bottom) / 2]
}

const scenarios = {
  async scenario({ count, oddName, xid }) {
    assert.equal(await shown(), count)
    await search('<b>')
    await rows.click()
    assert.equal(await chosen(), `${oddName}: created, 1 inserted`)
    assert.equal(await page.locator('b').count(), 0)

    await search('900 deleted')
    await rows.click()
    assert.match(await page.locator('code').first().textContent(), new RegExp(`^archiver undo --secondary .* --xid ${xid} `))
    return copyAll()
  },

  async rollback() {
    const copied = []
    for (const text of ['ledger: 3 inserted', 'ledger: 10 inserted']) {
      await rows.filter({ hasText: text }).click()
      copied.push(await copyAll())
    }
    return copied
  },

  async large() {
    assert.equal(await shown(), 100_000)
    assert.ok((await page.locator('*').count()) < 300, 'rows that are out of sight have elements')
    await page.getByRole('listbox').press('Home')
    const first = Number(await rows.first().locator('span').nth(1).textContent())
    await page.getByRole('listbox').evaluate((list) => list.scrollTo(0, list.scrollHeight))
    await rows.filter({ hasText: `${first + 99_999}` }).waitFor()

    await page.mouse.click(...(await placeOf('gap', 170, 176)))
    assert.match(await page.locator('code').textContent(), /^archiver undo .* --seq \d+ /)

    const [x, y] = await placeOf('deleted', 20, 150)
    await page.mouse.move(x - 30, y)
    await page.mouse.down()
    await page.mouse.move(x + 30, y)
    await page.mouse.up()
    assert.ok((await shown()) > 1 && (await shown()) < 50_000, 'dragging does not zoom')
    await page.getByRole('button', { name: 'Show all' }).click()
    await page.mouse.click(x, y)
    assert.match(await page.getByRole('option', { selected: true }).textContent(), new RegExp(`${first + 59_999}`))

    await page.getByLabel('Destructive only').check()
    assert.equal(await shown(), 1)
    return chosen()
  },
}

try {
  await page.goto(pathToFileURL(file).href)
  const result = await scenarios[scenario](JSON.parse(expected))
  assert.deepEqual([problems, requests], [[], [pathToFileURL(file).href]])
  console.log(JSON.stringify(result))
} finally {
  await browser.close()
}
