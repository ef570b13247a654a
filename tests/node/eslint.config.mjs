import js from '@eslint/js'

// tsc knows the globals of Node.js and of browsers, and checks names in its place.
export default [js.configs.recommended, { rules: { 'no-undef': 'off' } }]
