export default defineNuxtConfig({
  compatibilityDate: '2025-07-15',
  telemetry: false,
  devtools: { enabled: false },
  sourcemap: false,
  app: { head: { link: [{ rel: 'icon', href: 'data:,' }] } },
  // The articles get a lifetime from Nuxt. The other pages get none.
  routeRules: { '/articles/**': { swr: 3600 } },
})
