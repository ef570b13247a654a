<script setup>
const { id } = useRoute().params
const { data: title } = await useAsyncData(`article-${id}`, async () => `Article ${id}.`)
</script>

<template>
  <h1>{{ title }}</h1>
</template>
