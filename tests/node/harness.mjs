// What the browser tests share. Everything that is started here ends with its test.

import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { chromium } from 'playwright-core'

/** Starts a server, and gives the groups of `pattern` once its output matches. The first is its `address`. */
export function start(t, [command, ...words], options, pattern) {
  const child = spawn(command, words, { ...options, stdio: ['ignore', 'pipe', 'pipe'] })
  t.after(() => child.kill())
  return new Promise((resolve, reject) => {
    let output = ''
    const read = (text) => {
      const match = (output += text).match(pattern)
      if (match) resolve({ child, address: match[1], groups: match.slice(1) })
    }
    for (const stream of [child.stdout, child.stderr]) stream.on('data', read)
    child.on('exit', () => reject(new Error(output)))
  })
}

export async function serve(t, handler) {
  const server = createServer(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

export async function startCache(t, upstream, env) {
  const flags = ['serve', '--upstream', upstream, '--listen', '127.0.0.1:0', '--admin-listen', '127.0.0.1:0']
  const { child, groups } = await start(t, [process.env.PANNIER, ...flags], { env }, /proxy=(\S+) admin=(\S+) /)
  const [base, admin] = groups.map((address) => `http://${address}`)
  return { cache: child, base, admin }
}

export async function launch(t) {
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM })
  t.after(() => browser.close())
  return browser
}

/** Someone with cookies and a browser cache of their own. Any error in the page, or from the site, is among `faults`. */
export async function visitor(browser, base, name) {
  const [page, faults, outcomes] = [await browser.newPage({ baseURL: base, ignoreHTTPSErrors: true }), [], []]
  page.on('pageerror', (error) => faults.push(error.message))
  page.on('console', (message) => message.type() === 'error' && faults.push(`${message.text()} ${message.location().url}`))
  page.on('response', (response) => outcomes.push([response.url(), response.headers()['x-wait0']]))
  const sees = (text) => page.getByRole('heading', { name: text, exact: true }).waitFor()
  return {
    name,
    page,
    faults,
    sees,
    click: (label) => page.getByRole('button', { name: label }).or(page.getByRole('link', { name: label, exact: true })).first().click(),
    /** Loads a page, which must have that heading. Gives what the cache did. */
    async visit(path, heading) {
      const response = await page.goto(path)
      await sees(heading)
      return response.headers()['x-wait0']
    },
    /** Of the responses so far whose URL matches, there are some, and all were hits. */
    assertHits(pattern) {
      const matching = outcomes.filter(([url]) => pattern.test(url))
      assert.ok(matching.length > 0, `no request for ${pattern}`)
      assert.deepEqual(matching.filter(([, outcome]) => outcome !== 'hit'), [])
    },
  }
}
