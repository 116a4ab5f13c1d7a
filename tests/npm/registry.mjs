// An npm registry on loopback that serves some tarballs.
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'

/** @param {string} tarball */
export const manifestOf = (tarball) => JSON.parse(execFileSync('tar', ['-xzOf', tarball, 'package/package.json'], { encoding: 'utf8' }))

/** @param {string[]} tarballs @returns {Promise<string>} Its URL. */
export async function serve(tarballs) {
  /** @type {Map<string, string | Buffer>} */
  const pages = new Map()
  const server = createServer((request, response) => {
    const page = pages.get(decodeURIComponent(request.url))
    response.writeHead(page ? 200 : 404, { 'cache-control': 'no-store', connection: 'close' }).end(page ?? '{}')
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const url = `http://127.0.0.1:${server.address().port}`

  for (const tarball of tarballs) {
    const [manifest, bytes] = [manifestOf(tarball), readFileSync(tarball)]
    const { name, version } = manifest
    const dist = { tarball: `${url}/${name}.tgz`, integrity: `sha512-${createHash('sha512').update(bytes).digest('base64')}` }
    pages.set(`/${name}.tgz`, bytes)
    pages.set(`/${name}`, JSON.stringify({ name, 'dist-tags': { latest: version }, versions: { [version]: { ...manifest, dist } } }))
  }
  return url
}
