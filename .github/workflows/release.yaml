name: Release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  binaries:
    strategy:
      matrix:
        include:
          - {target: x86_64-unknown-linux-gnu, runner: ubuntu-22.04}
          - {target: aarch64-unknown-linux-gnu, runner: ubuntu-22.04-arm}
          - {target: x86_64-apple-darwin, runner: macos-latest}
          - {target: aarch64-apple-darwin, runner: macos-latest}
    runs-on: ${{ matrix.runner }}
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal --target "$TARGET"
      - run: cargo +1.95 build --release --locked --target "$TARGET"
      # `cargo binstall` looks for this name, as Cargo.toml tells it to.
      - run: tar -czf "efface-$TARGET.tar.gz" LICENSE -C "target/$TARGET/release" efface
      - uses: actions/upload-artifact@v4
        with: {name: "binary-${{ matrix.target }}", path: "efface-*.tar.gz"}
  images:
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-22.04}
          - {architecture: arm64, runner: ubuntu-22.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions: {contents: read, packages: write}
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - run: |
          version=${GITHUB_REF_NAME#v} image=ghcr.io/${GITHUB_REPOSITORY,,}
          grep -qx "version = \"$version\"" Cargo.toml
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker build --tag "$image:$version-${{ matrix.architecture }}" --push .
  publish:
    needs: [binaries, images]
    runs-on: ubuntu-latest
    permissions: {contents: write, packages: write}
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - name: Package the crate, with the repository in which `cargo binstall` finds the binaries
        run: |
          sed -i "s|^readme = |repository = \"$GITHUB_SERVER_URL/$GITHUB_REPOSITORY\"\n&|" Cargo.toml
          cargo package --locked --allow-dirty --no-verify
          cp target/package/efface-*.crate dist
      - name: Push the image and the chart, and make the release
        run: |
          version=${GITHUB_REF_NAME#v} image=ghcr.io/${GITHUB_REPOSITORY,,}
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$image:$version" "$image:$version-amd64" "$image:$version-arm64"
          sed -i "s|repository: efface|repository: $image|" charts/efface/values.yaml
          helm package charts/efface --version "$version" --app-version "$version" --destination dist
          helm push "dist/efface-$version.tgz" "oci://$image/charts"
          (cd dist && sha256sum -- * >../SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/* SHA256SUMS
