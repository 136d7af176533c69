# A Latchlog host, for `serve --nats`. From the repository's root:
#
#   docker build --file infra/Dockerfile --tag latchlog .

FROM node:22-slim AS build
WORKDIR /app
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY src src
RUN npx tsc && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:22-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
USER node
EXPOSE 4280
# Node is the first process, so that SIGTERM reaches it and it hands its partitions over.
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["--help"]
