// Debian's MediaWiki on SQLite, behind its preset, which `pannier advise` finds from an empty route. It sends its own purges.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { appendFileSync, writeFileSync } from 'node:fs'
import { test } from 'node:test'
import { NUMBERS, assertAdviceHits, assertFilesHit, assertKeptApart } from './checks.mjs'
import { client } from './client.mjs'
import { emptyRoute, publish, scratch, startPhp, until } from './site.mjs'

const [ROOT, PASSWORD] = ['/usr/share/mediawiki', 'for the tests alone']

async function startSite(t) {
  const data = scratch()
  const env = { SITE_DATA: data, MW_CONFIG_FILE: `${data}/LocalSettings.php` }
  const site = await publish(t, await startPhp(t, ROOT, env), emptyRoute('mediawiki'))
  writeFileSync(`${data}/addresses.json`, JSON.stringify({ sidecar: new URL(site.sidecar).host }))
  const run = (script, ...words) => execFileSync('php', [`${ROOT}/maintenance/${script}.php`, ...words], { env: { PATH: process.env.PATH, ...env } })
  const flags = ['--dbtype=sqlite', `--dbpath=${data}`, `--confpath=${data}`, `--server=${site.base}`, '--scriptpath=', '--skins=Vector']
  run('install', ...flags, `--pass=${PASSWORD}`, 'A wiki', 'Administrator')
  appendFileSync(env.MW_CONFIG_FILE, `require '${import.meta.dirname}/mediawiki/settings.php';\n`)
  return site
}

async function callApi(user, tokenType, tokenField, fields) {
  const { query } = JSON.parse((await user.get(`/api.php?action=query&meta=tokens&type=${tokenType}&format=json`)).text)
  return JSON.parse((await user.post('/api.php', { ...fields, [tokenField]: query.tokens[`${tokenType}token`], format: 'json' })).text)
}

test('MediaWiki', { timeout: 300_000 }, async (t) => {
  const site = await startSite(t)
  const editor = client(site)
  const login = { action: 'clientlogin', username: 'Administrator', password: PASSWORD, loginreturnurl: site.base }
  assert.equal((await callApi(editor, 'login', 'logintoken', login)).clientlogin.status, 'PASS')
  const edit = async (title, text) => assert.equal((await callApi(editor, 'csrf', 'token', { action: 'edit', title, text })).edit.result, 'Success')

  await t.test('the traffic mix hits under the route that advise prints', async (t) => {
    for (const number of NUMBERS) await edit(`Article ${number}`, `This is article ${number}.`)
    await assertAdviceHits(t, site, 'mediawiki', {
      page: (number) => [`/wiki/Article_${number}`, `This is article ${number}.`],
      // The server gives a reader no cookie. MediaWiki's scripts set this one.
      getSiteCookies: (visitor, index) => visitor.setCookie('my_wikimwuser-sessionId', index.toString(16).padStart(20, '0')),
    })
  })

  for (const [title, paths] of [
    ['Edited', ['/wiki/Edited']],
    // MediaWiki purges the first spelling. A browser sends the second if that is what the link or the reader wrote.
    ["Reader's guide", ['/wiki/Reader%27s_guide', "/wiki/Reader's_guide"]],
  ]) {
    await t.test(`each of two quick edits of "${title}" shows at once`, async () => {
      const reader = client(site)
      for (const text of ['The first version.', 'The second version.', 'The third version.']) {
        await edit(title, text)
        for (const path of paths) {
          await reader.read(path, text)
          await until(`${path} hits`, async () => (await reader.read(path, text)).isHit)
        }
      }
    })
  }

  await t.test("a logged-in user's pages are theirs alone", async () => {
    for (const title of ['Greeting 1', 'Greeting 2']) await edit(title, 'A public page.')
    await assertKeptApart(site, editor, ['/wiki/Greeting_1', '/wiki/Greeting_2'], '"wgUserName":"Administrator"')
  })

  await t.test('styles, scripts and images hit for a logged-in user', async () => {
    await assertFilesHit(site, editor, '/wiki/Greeting_1', /^\/load\.php\?/)
    await assertFilesHit(site, editor, '/wiki/Greeting_1', /^\/resources\//)
  })

  await t.test("a preview is its author's alone", async () => {
    await edit('Previewed', 'The saved text.')
    const [author, reader, path] = [client(site), client(site), '/index.php?title=Previewed&action=submit']
    const fields = { wpTextbox1: 'The unsaved text.', wpPreview: 1, wpEditToken: '+\\', wpUltimateParam: 1 }
    for (let round = 0; round < 2; round++) {
      assert.match((await author.post(path, fields)).text, /<p>The unsaved text\./)
      for (const seen of [path, '/wiki/Previewed']) assert.doesNotMatch((await reader.read(seen, 'The saved text.')).text, /unsaved text/)
    }
  })
})
