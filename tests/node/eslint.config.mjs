import js from '@eslint/js'

export default [
  { ignores: ['nextjs/.next', 'nuxt/.nuxt', 'nuxt/.output'] },
  js.configs.recommended,
  // tsc knows the globals of Node.js and of browsers, and checks names in its place.
  { rules: { 'no-undef': 'off' } },
  // ESLint does not see that JSX uses a component.
  {
    files: ['**/*.jsx'],
    languageOptions: { parserOptions: { ecmaFeatures: { jsx: true } } },
    rules: { 'no-unused-vars': ['error', { varsIgnorePattern: '^[A-Z]' }] },
  },
]
