/* decompress.c: zstd or gzip, told apart by their first bytes. A run can start at any frame. */
#define ZLIB_CONST
#include <string.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include <viola/applet.h>

#define GZIP_WINDOW (16 + MAX_WBITS)
#define LARGEST_WINDOW_LOG 31 /* the class's `memory` is the real limit */
#define STEP_BYTES (128 * 1024)

enum format {
    ZSTD,
    GZIP,
};

struct decompress {
    ZSTD_DCtx *zstd;
    z_stream gzip;
    const void *data; /* input that has not been used yet */
    size_t left;
    bool is_between_frames;
    unsigned char plain[STEP_BYTES];
};

static int configure(struct viola_stream *stream)
{
    struct decompress *state = viola_applet_state(stream);

    if (!(state->zstd = ZSTD_createDCtx()) || inflateInit2(&state->gzip, GZIP_WINDOW) != Z_OK)
        return -ENOMEM;
    ZSTD_DCtx_setParameter(state->zstd, ZSTD_d_windowLogMax, LARGEST_WINDOW_LOG);
    return 0;
}

static int refuse_damage(struct viola_stream *stream, const char *cause)
{
    const struct decompress *state = viola_applet_state(stream);

    return viola_refuse(stream, "the compressed data is damaged near byte %llu: %s",
                        (unsigned long long)(viola_input_offset(stream) - state->left), cause);
}

/* Both return how much of `plain` they have filled. */
static ssize_t step_zstd(struct viola_stream *stream, struct decompress *state)
{
    ZSTD_inBuffer in = {state->data, state->left};
    ZSTD_outBuffer out = {state->plain, sizeof(state->plain)};
    size_t result = ZSTD_decompressStream(state->zstd, &out, &in);

    if (ZSTD_isError(result))
        return ZSTD_getErrorCode(result) == ZSTD_error_memory_allocation
                   ? -ENOMEM
                   : refuse_damage(stream, ZSTD_getErrorName(result));
    state->data = (const char *)state->data + in.pos;
    state->left -= in.pos;
    state->is_between_frames = !result;
    return (ssize_t)out.pos;
}

static ssize_t step_gzip(struct viola_stream *stream, struct decompress *state)
{
    z_stream *gzip = &state->gzip;

    /* Tapes and block devices leave zeroes behind the last member. */
    if (state->is_between_frames && !*(const char *)state->data) {
        state->data = (const char *)state->data + 1;
        state->left--;
        return 0;
    }
    gzip->next_in = state->data;
    gzip->avail_in = (uInt)state->left;
    gzip->next_out = state->plain;
    gzip->avail_out = sizeof(state->plain);

    int result = inflate(gzip, Z_NO_FLUSH);
    if (result != Z_OK && result != Z_STREAM_END && result != Z_BUF_ERROR)
        return result == Z_MEM_ERROR ? -ENOMEM
                                     : refuse_damage(stream, gzip->msg ? gzip->msg : "gzip");
    state->data = gzip->next_in;
    state->left = gzip->avail_in;
    state->is_between_frames = result == Z_STREAM_END;
    if (result == Z_STREAM_END)
        inflateReset(gzip);
    return (ssize_t)(sizeof(state->plain) - gzip->avail_out);
}

static int detect(struct viola_stream *stream)
{
    unsigned char magic[4] = {0};
    ssize_t count = viola_input_copy(stream, magic, sizeof(magic));
    bool is_skippable = (magic[0] & 0xf0) == 0x50 && memcmp(magic + 1, "\x2a\x4d\x18", 3) == 0;

    if (count < 0)
        return (int)count;
    viola_input_seek(stream, 0);
    if (memcmp(magic, "\x1f\x8b", 2) == 0)
        return GZIP;
    return is_skippable || memcmp(magic, "\x28\xb5\x2f\xfd", 4) == 0
               ? ZSTD
               : viola_refuse(stream, "the input is neither zstd nor gzip");
}

static int run(struct viola_stream *stream, const struct viola_point *from)
{
    struct decompress *state = viola_applet_state(stream);
    int format = from->input ? (int)from->word : detect(stream), err = format < 0 ? format : 0;
    bool may_hold_output = false;

    ZSTD_DCtx_reset(state->zstd, ZSTD_reset_session_only);
    inflateReset(&state->gzip);
    state->left = 0;
    state->is_between_frames = true;
    while (!err) {
        if (!state->left && !may_hold_output) {
            ssize_t count = viola_input(stream, &state->data, SIZE_MAX);

            if (count <= 0)
                return count || state->is_between_frames
                           ? (int)count
                           : viola_refuse(stream, "the compressed data is cut short");
            state->left = (size_t)count;
        }

        ssize_t length = (format == GZIP ? step_gzip : step_zstd)(stream, state);
        err = length < 0 ? (int)length : viola_output(stream, state->plain, (size_t)length);
        may_hold_output = length == STEP_BYTES && !state->is_between_frames;
        if (!err && state->is_between_frames)
            viola_restart_point(stream, viola_input_offset(stream) - state->left, (uint64_t)format);
    }
    return err;
}

VIOLA_APPLET(.name = "decompress", .summary = "decompresses zstd or gzip",
             .state_size = sizeof(struct decompress), .configure = configure, .run = run);
