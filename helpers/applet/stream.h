/* stream.h: an applet, and where its bytes come from and go. */
#pragma once

#include "sandbox.h"

struct plumbing {
    /* Points `data` at the chunk at this offset, and returns its length. */
    ssize_t (*fetch)(struct viola_stream *stream, uint64_t offset, const char **data);
    int (*measure)(struct viola_stream *stream, uint64_t *size);
    int (*output)(struct viola_stream *stream, const char *data, size_t length);
    void (*point)(struct viola_stream *stream, uint64_t input, uint64_t word);
};

struct viola_stream {
    const struct plumbing *plumbing;
    struct viola_applet applet;
    void *state;
    char **words; /* its arguments, and NULL */
    const void *key;
    size_t key_length;
    uint64_t identity;
    bool is_pipe;
    char reason[LONGEST_REASON];

    uint64_t offset;   /* of the input */
    const char *chunk; /* or NULL */
    uint64_t chunk_offset, chunk_length;
};

/* load.c: closes the sandbox and configures the applet in this file, or gives up. */
void applet_load(struct viola_stream *stream, int fd, uint64_t memory);

/* encoding.c: opens the converter that iconv_open() will hand to the applet. */
void encoding_prepare(const char *name);

/* stream.c */
void stream_check_arguments(struct viola_stream *stream);
int stream_run(struct viola_stream *stream, const struct viola_point *from);
_Noreturn void stream_give_up(struct viola_stream *stream, int err);

/* The two ways to run: for the daemon, and from standard input to standard output. */
_Noreturn void worker_main(void);
_Noreturn void filter_main(char **arguments);
