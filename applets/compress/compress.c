/* compress.c: each MiB is a frame of its own, so that reads can start there, on both sides. */
#include <stdlib.h>
#include <strings.h>
#include <zlib.h>
#include <zstd.h>

#include <viola/applet.h>

#define FRAME_BYTES ((size_t)1024 * 1024)
#define GZIP_WINDOW (16 + MAX_WBITS)

struct compress {
    bool is_gzip;
    ZSTD_CCtx *zstd;
    z_stream gzip;
    unsigned char plain[FRAME_BYTES], packed[2 * FRAME_BYTES];
};

static int configure(struct viola_stream *stream)
{
    struct compress *compress = viola_applet_state(stream);
    const char *format = viola_argument(stream, "format", 0);
    const char *text = viola_argument(stream, "level", 0);
    char *end = "";

    compress->is_gzip = format && strcasecmp(format, "gzip") == 0;
    if (format && !compress->is_gzip && strcasecmp(format, "zstd") != 0)
        return viola_refuse(stream, "the format is zstd or gzip, not '%.40s'", format);

    long level = text ? strtol(text, &end, 10) : compress->is_gzip ? 6 : 3;
    int highest = compress->is_gzip ? 9 : 19;
    if (*end || level < 1 || level > highest)
        return viola_refuse(stream, "the level is 1 to %d, not '%.40s'", highest, text);
    if (compress->is_gzip)
        return deflateInit2(&compress->gzip, (int)level, Z_DEFLATED, GZIP_WINDOW, MAX_MEM_LEVEL,
                            Z_DEFAULT_STRATEGY) == Z_OK
                   ? 0
                   : -ENOMEM;
    if (!(compress->zstd = ZSTD_createCCtx()))
        return -ENOMEM;
    ZSTD_CCtx_setParameter(compress->zstd, ZSTD_c_compressionLevel, (int)level);
    ZSTD_CCtx_setParameter(compress->zstd, ZSTD_c_checksumFlag, 1);
    return 0;
}

/* Zero if memory runs out. */
static size_t pack(struct compress *compress, size_t length)
{
    z_stream *gzip = &compress->gzip;

    if (!compress->is_gzip) {
        size_t result = ZSTD_compress2(compress->zstd, compress->packed, sizeof(compress->packed),
                                       compress->plain, length);

        return ZSTD_isError(result) ? 0 : result;
    }
    deflateReset(gzip);
    gzip->next_in = compress->plain;
    gzip->avail_in = (uInt)length;
    gzip->next_out = compress->packed;
    gzip->avail_out = sizeof(compress->packed);
    return deflate(gzip, Z_FINISH) == Z_STREAM_END ? gzip->total_out : 0;
}

static int run(struct viola_stream *stream, const struct viola_point *from)
{
    struct compress *compress = viola_applet_state(stream);

    for (;;) {
        ssize_t length = viola_input_copy(stream, compress->plain, FRAME_BYTES);

        /* An empty file still needs a frame. */
        if (length < 0 || (!length && viola_input_offset(stream)))
            return (int)length;

        size_t packed = pack(compress, (size_t)length);
        int err = packed ? viola_output(stream, compress->packed, packed) : -ENOMEM;
        if (err || (size_t)length < FRAME_BYTES)
            return err;
        viola_restart_point(stream, viola_input_offset(stream), 0);
    }
}

VIOLA_APPLET(.name = "compress", .summary = "compresses with zstd or gzip", .keys = "format level",
             .state_size = sizeof(struct compress), .configure = configure, .run = run);
