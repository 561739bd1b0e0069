name: Docs
on:
  push:
    branches: [main]
  workflow_dispatch:
permissions:
  contents: read
  pages: write
  id-token: write
concurrency: pages
jobs:
  publish:
    runs-on: ubuntu-latest
    environment: github-pages
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: quarto-dev/quarto-actions/setup@v2
      - run: pip install -e ".[dev]"
      - name: Show the exported code, and move the manual inside the book, whose root is nbs/
        run: |
          sed -i 's/"#| export\\n"/"#| exports\\n"/' nbs/*.ipynb
          cp -r docs nbs/docs
          sed -i 's#(\.\./docs/#(docs/#g' nbs/*.ipynb
          sed -i 's#(\.\./nbs/#(../#g' nbs/docs/*.md
      - run: nbdev-docs
      - uses: actions/upload-pages-artifact@v3
        with:
          path: _docs
      - uses: actions/deploy-pages@v4
