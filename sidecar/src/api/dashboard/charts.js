// Line charts in SVG. The pointer or the arrow keys pick a moment, whose values the caption then shows.

/** @typedef {{ name: string, values: (number | null)[] }} Series */
/** @typedef {{ times: number[], series: Series[], format: (value: number) => string, top?: number }} Data */

const LEFT = 46
const BOTTOM = 16
const TOP = 8

/** @param {string} name @param {Record<string, string | number>} attributes @param {string} [text] */
function shape(name, attributes, text = '') {
  const node = document.createElementNS('http://www.w3.org/2000/svg', name)
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, String(value))
  node.textContent = text
  return node
}

/** The round number at or above `value`. @param {number} value */
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(value))
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= value) ?? 10)
}

/** @param {number} time */
const clock = (time) => new Date(time).toLocaleTimeString([], { hour12: false })

export class Chart {
  /** @type {Data} */
  data = { times: [], series: [], format: String }
  /** The index of the picked moment. @type {number | null} */
  picked = null

  /** @param {HTMLElement} figure */
  constructor(figure) {
    this.plot = shape('svg', { role: 'img', tabindex: 0 })
    this.caption = document.createElement('figcaption')
    figure.append(this.plot, this.caption)
    new ResizeObserver(() => this.draw()).observe(figure)
    this.plot.addEventListener('pointermove', (event) => {
      const { left, width } = this.plot.getBoundingClientRect()
      this.pick(Math.round(((event.clientX - left - LEFT) / (width - LEFT)) * (this.data.times.length - 1)))
    })
    this.plot.addEventListener('keydown', (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key]
      if (step) this.pick((this.picked ?? this.data.times.length - 1) + step)
    })
    for (const leaving of ['pointerleave', 'blur']) this.plot.addEventListener(leaving, () => this.pick(null))
  }

  /** @param {number | null} index */
  pick(index) {
    this.picked = index === null ? null : Math.max(0, Math.min(index, this.data.times.length - 1))
    this.draw()
  }

  /** @param {Data} data */
  show(data) {
    this.data = data
    this.draw()
  }

  draw() {
    const { times, series, format } = this.data
    if (times.length === 0) return
    const { width, height } = this.plot.getBoundingClientRect()
    const [first, last] = [times[0], times[times.length - 1]]
    const top = this.data.top ?? ceiling(Math.max(1, ...series.flatMap(({ values }) => values.map((value) => value ?? 0))))
    const x = (/** @type {number} */ time) => LEFT + ((time - first) / (last - first || 1)) * (width - LEFT - 2)
    const y = (/** @type {number} */ value) => height - BOTTOM - (Math.min(value, top) / top) * (height - BOTTOM - TOP)
    const grid = [0, top / 2, top].flatMap((value) => [
      shape('line', { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
      shape('text', { x: LEFT - 5, y: y(value) + 4, 'text-anchor': 'end' }, format(value)),
    ])
    const lines = series.map(({ values }, index) => {
      // A gap is a time with nothing to measure; `h0` makes a lone point visible.
      const step = (/** @type {number | null} */ value, /** @type {number} */ at) =>
        value === null ? '' : `${(values[at - 1] ?? null) === null ? 'M' : 'L'}${x(times[at]).toFixed(1)} ${y(value).toFixed(1)}h0`
      return shape('path', { class: `series-${index}`, d: values.map(step).join('') })
    })
    const at = Math.min(this.picked ?? times.length, times.length - 1)
    const cursor = this.picked === null ? [] : [shape('line', { class: 'cursor', x1: x(times[at]), x2: x(times[at]), y1: TOP, y2: y(0) })]
    const ends = [
      shape('text', { x: LEFT, y: height - 2 }, clock(first)),
      shape('text', { x: width, y: height - 2, 'text-anchor': 'end' }, clock(last)),
    ]
    this.plot.replaceChildren(...grid, ...ends, ...cursor, ...lines.reverse())

    const labels = series.map(({ name, values }) => `${name} ${values[at] === null ? '–' : format(values[at])}`)
    const legend = [...labels, ...(this.picked === null ? [] : [`at ${clock(times[at])}`])]
    this.caption.replaceChildren(
      ...legend.map((textContent, index) =>
        Object.assign(document.createElement('span'), { textContent, className: index < labels.length ? `series-${index}` : 'quiet' }),
      ),
    )
    this.plot.setAttribute('aria-label', legend.join(', '))
  }
}
