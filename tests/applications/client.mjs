// A visitor without a browser engine: a browser's request headers and a cookie jar, but no cache and no scripts.

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { request } from 'node:https'
import { buffer } from 'node:stream/consumers'
import { brotliDecompressSync, gunzipSync } from 'node:zlib'

const NAVIGATION = { 'upgrade-insecure-requests': '1', 'sec-fetch-dest': 'document', 'sec-fetch-mode': 'navigate', 'sec-fetch-site': 'none' }

const chromium = (system, product, platform, language) => ({
  'user-agent': `Mozilla/5.0 (${system}) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 ${product}`,
  accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7',
  'accept-encoding': 'gzip, deflate, br, zstd',
  'accept-language': language,
  'sec-ch-ua': '"Chromium";v="140", "Not=A?Brand";v="24"',
  'sec-ch-ua-mobile': platform === 'Android' ? '?1' : '?0',
  'sec-ch-ua-platform': `"${platform}"`,
})

const safari = (system, product, language) => ({
  'user-agent': `Mozilla/5.0 (${system}) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.6 ${product}`,
  accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8',
  'accept-encoding': 'gzip, deflate, br',
  'accept-language': language,
})

/** Chrome on Windows and on Android, Edge, Firefox, and Safari on macOS and on iOS. */
export const BROWSERS = [
  chromium('Windows NT 10.0; Win64; x64', 'Safari/537.36', 'Windows', 'en-US,en;q=0.9'),
  chromium('Linux; Android 10; K', 'Mobile Safari/537.36', 'Android', 'de-DE,de;q=0.9,en-US;q=0.8,en;q=0.7'),
  chromium('Windows NT 10.0; Win64; x64', 'Safari/537.36 Edg/140.0.0.0', 'Windows', 'en-GB,en;q=0.9,en-US;q=0.8'),
  {
    'user-agent': 'Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0',
    accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8',
    'accept-encoding': 'gzip, deflate, br, zstd',
    'accept-language': 'en-US,en;q=0.5',
  },
  safari('Macintosh; Intel Mac OS X 10_15_7', 'Safari/605.1.15', 'en-US,en;q=0.9'),
  safari('iPhone; CPU iPhone OS 18_6 like Mac OS X', 'Mobile/15E148 Safari/604.1', 'fr-FR,fr;q=0.9'),
]

const DECODERS = { identity: (body) => body, gzip: gunzipSync, br: brotliDecompressSync }

/** Someone who visits a published site. By default they have the analytics cookie that most visitors have. */
export function client({ base, ca }, browser = BROWSERS[0], cookies = { _ga: 'GA1.1.1.1' }) {
  const jar = new Map(Object.entries(cookies).map(([name, value]) => [`${name} /`, { name, value, path: '/' }]))

  function keep(line) {
    const [, name, value] = line.match(/^([^=]+)=([^;]*)/)
    const attribute = (wanted) => line.match(new RegExp(`; *${wanted}=([^;]*)`, 'i'))?.[1]
    const path = attribute('path') ?? '/'
    if (attribute('max-age') === '0' || Date.parse(attribute('expires')) < Date.now()) jar.delete(`${name} ${path}`)
    else jar.set(`${name} ${path}`, { name, value, path })
  }

  async function send(method, path, more, body) {
    const sent = [...jar.values()].filter((cookie) => path.startsWith(cookie.path))
    const cookie = sent.map(({ name, value }) => `${name}=${value}`).join('; ')
    const headers = { ...NAVIGATION, ...browser, ...more, ...(cookie && { cookie }) }
    const [response] = await once(request(base, { method, path, headers, ca }).end(body), 'response')
    response.headers['set-cookie']?.forEach(keep)
    const text = DECODERS[response.headers['content-encoding'] ?? 'identity'](await buffer(response)).toString()
    const isHit = /\bpannier; hit\b/.test(response.headers['cache-status'])
    return { status: response.statusCode, headers: response.headers, text, isHit }
  }

  const get = (path) => send('GET', path)
  return {
    get,
    hasCookie: (pattern) => [...jar.values()].some(({ name }) => pattern.test(name)),
    setCookie: (name, value) => keep(`${name}=${value}`),
    /** Submits a form, and does not follow a redirect. */
    post(path, fields) {
      const headers = { 'content-type': 'application/x-www-form-urlencoded', origin: base, referer: base + path }
      return send('POST', path, headers, new URLSearchParams(fields).toString())
    },
    /** Loads a page, which must have that text. */
    async read(path, text) {
      const page = await get(path)
      assert.equal(page.status, 200, path)
      assert.ok(page.text.includes(text), `${path} lacks "${text}" (${page.headers['cache-status']})`)
      return page
    },
  }
}
