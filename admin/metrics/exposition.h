/* Prometheus's text format, version 0.0.4. A failure to write shows in ferror(). */
#pragma once

#include <stdio.h>

#define EXPOSITION_TYPE "text/plain; version=0.0.4; charset=utf-8"

struct family {
    const char *name;
    const char *type; /* "counter", "gauge", "summary" or "histogram" */
    const char *help;
};

struct label {
    const char *name, *value;
};

/* A list of labels for exposition_sample(), as in LABELS({"pool", name}). */
#define LABELS(...) ((const struct label[]){__VA_ARGS__, {NULL, NULL}})

/* All of a family's samples must follow before the next family. */
void exposition_family(FILE *out, const struct family *family);

/* `labels` may be NULL. Their values may hold any text. */
void exposition_sample(FILE *out, const char *name, const struct label *labels, double value);
