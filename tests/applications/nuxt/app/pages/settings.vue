<script setup>
const theme = useCookie('theme')
theme.value = 'dark'
</script>

<template>
  <h1>The theme is {{ theme }}</h1>
</template>
