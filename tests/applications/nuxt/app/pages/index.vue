<script setup>
const { enabled: isPreview } = usePreviewMode()
</script>

<template>
  <main>
    <h1>{{ isPreview ? 'A draft' : 'Welcome' }}</h1>
    <NuxtLink to="/articles/1">Article</NuxtLink>
  </main>
</template>
