# `make docs` renders this project, after adding the processed notebooks and sidebar.yml.
project:
  type: website
  output-dir: _docs

format:
  html:
    theme: default
    css: styles.css
    toc: true
    # The build serves this release with the site, in place of this address. smalldocs uses the same one.
    html-math-method:
      method: katex
      url: https://cdn.jsdelivr.net/npm/katex@0.16.11/dist/
    grid:
      sidebar-width: 270px
      body-width: 920px
      margin-width: 200px

website:
  title: dynsamp
  description: "Learn a denoiser from your own images: total variation or filters, with error bars"
  page-navigation: true
  navbar:
    background: primary
    search: true
  sidebar:
    style: floating
    collapse-level: 1
  page-footer: >-
    dynsamp implements L. Calatroni, J. C. De los Reyes and C.-B. Schönlieb,
    [Dynamic sampling schemes for optimal noise learning under multiple nonsmooth constraints](https://doi.org/10.1007/978-3-662-45504-3_8) (2014),
    which extends the sampling scheme of [Byrd, Chin, Nocedal and Wu](https://doi.org/10.1007/s10107-012-0572-5) (2012).

metadata-files: [sidebar.yml]
