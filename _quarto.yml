# `make docs` renders this project, after adding the processed notebooks and sidebar.yml.
project:
  type: website
  output-dir: _docs

format:
  html:
    theme: default
    css: styles.css
    toc: true
    html-math-method: mathml
    grid:
      sidebar-width: 270px
      body-width: 920px
      margin-width: 200px

website:
  title: dynsamp
  description: Learn total-variation denoising weights from image pairs, with error bars
  page-navigation: true
  navbar:
    background: primary
    search: true
  sidebar:
    style: floating
    collapse-level: 1

metadata-files: [sidebar.yml]
