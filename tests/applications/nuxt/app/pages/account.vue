<script setup>
const { data: user } = await useFetch('/api/user')
</script>

<template>
  <h1>Hello, {{ user.name }}</h1>
</template>
