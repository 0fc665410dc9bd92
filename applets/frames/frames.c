/* frames.c: copies the key frames of a video's picture into a container that needs no seeking. */
#include <libavcodec/avcodec.h>
#include <libavformat/avformat.h>
#include <stdio.h>
#include <strings.h>

#include <viola/applet.h>

#define BUFFER_BYTES (64 * 1024)

static const char *const formats[] = {"mp4", "mov", "matroska", "webm", "mpegts"};

struct remux {
    struct viola_stream *stream;
    int err; /* of the stream, which the library would garble */
    AVIOContext *source, *sink;
    AVFormatContext *input, *output;
    const AVStream *video;
    AVPacket *packet;
};

static const char *chosen_format(struct viola_stream *stream)
{
    const char *name = viola_argument(stream, "format", 0);

    for (size_t i = 0; name && i < sizeof(formats) / sizeof(*formats); i++)
        if (strcasecmp(name, formats[i]) == 0)
            return formats[i];
    return NULL;
}

static int configure(struct viola_stream *stream)
{
    av_log_set_level(AV_LOG_QUIET);
    if (viola_argument(stream, "format", 0) && !chosen_format(stream))
        return viola_refuse(stream, "the format is mp4, mov, matroska, webm or mpegts");
    return 0;
}

static int note(struct remux *remux, int err)
{
    remux->err = remux->err ? remux->err : err;
    return AVERROR_EXIT;
}

static int read_input(void *context, uint8_t *data, int length)
{
    struct remux *remux = context;
    ssize_t count = viola_input_copy(remux->stream, data, (size_t)length);

    return count < 0 ? note(remux, (int)count) : count ? (int)count : AVERROR_EOF;
}

static int64_t seek_input(void *context, int64_t offset, int whence)
{
    struct remux *remux = context;
    uint64_t base = 0;

    whence &= ~AVSEEK_FORCE;

    int err =
        whence == AVSEEK_SIZE || whence == SEEK_END ? viola_input_size(remux->stream, &base) : 0;
    if (err || whence == AVSEEK_SIZE)
        return err ? note(remux, err) : (int64_t)base;
    offset += (int64_t)(whence == SEEK_CUR ? viola_input_offset(remux->stream) : base);
    if (offset < 0)
        return AVERROR(EINVAL);
    viola_input_seek(remux->stream, (uint64_t)offset);
    return offset;
}

#if LIBAVFORMAT_VERSION_MAJOR < 61
typedef uint8_t output_byte;
#else
typedef const uint8_t output_byte;
#endif

static int write_output(void *context, output_byte *data, int length)
{
    struct remux *remux = context;
    int err = viola_output(remux->stream, data, (size_t)length);

    return err ? note(remux, err) : length;
}

static int fail(const struct remux *remux, int code, const char *what)
{
    if (remux->err || code == AVERROR(ENOMEM))
        return remux->err ? remux->err : -ENOMEM;
    return viola_refuse(remux->stream, "%s: %s", what, av_err2str(code));
}

static int open_input(struct remux *remux)
{
    remux->source = avio_alloc_context(av_malloc(BUFFER_BYTES), BUFFER_BYTES, false, remux,
                                       read_input, NULL, seek_input);
    remux->input = avformat_alloc_context();
    if (!remux->source || !remux->source->buffer || !remux->input)
        return -ENOMEM;
    remux->input->pb = remux->source;
    remux->input->flags |= AVFMT_FLAG_GENPTS;

    int code = avformat_open_input(&remux->input, "", NULL, NULL);
    if (code >= 0)
        code = avformat_find_stream_info(remux->input, NULL);
    if (code < 0)
        return fail(remux, code, "the input is not a video that can be read");

    int index = av_find_best_stream(remux->input, AVMEDIA_TYPE_VIDEO, -1, -1, NULL, 0);
    if (index < 0)
        return fail(remux, index, "the input has no picture");
    remux->video = remux->input->streams[index];
    for (unsigned i = 0; i < remux->input->nb_streams; i++)
        remux->input->streams[i]->discard = (int)i == index ? AVDISCARD_DEFAULT : AVDISCARD_ALL;
    return 0;
}

static const char *output_format(const struct remux *remux)
{
    const char *name = remux->input->iformat->name;

    if (chosen_format(remux->stream))
        return chosen_format(remux->stream);
    if (!strstr(name, "mp4"))
        return strcmp(name, "mpegts") == 0 ? "mpegts" : "matroska";
    return avformat_query_codec(av_guess_format("mp4", NULL, NULL),
                                remux->video->codecpar->codec_id, FF_COMPLIANCE_NORMAL) == 1
               ? "mp4"
               : "mov";
}

/* Phones record upright video as a rotation. Later libraries keep that in the parameters. */
static void copy_rotation(const AVStream *from, AVStream *to)
{
#if LIBAVFORMAT_VERSION_MAJOR < 61
    size_t size = 0;
    const uint8_t *matrix = av_stream_get_side_data(from, AV_PKT_DATA_DISPLAYMATRIX, &size);
    uint8_t *copy = matrix ? av_stream_new_side_data(to, AV_PKT_DATA_DISPLAYMATRIX, size) : NULL;

    if (copy)
        memcpy(copy, matrix, size);
#endif
}

static int open_output(struct remux *remux)
{
    AVDictionary *options = NULL;

    remux->sink = avio_alloc_context(av_malloc(BUFFER_BYTES), BUFFER_BYTES, true, remux, NULL,
                                     write_output, NULL);
    avformat_alloc_output_context2(&remux->output, NULL, output_format(remux), NULL);

    AVStream *copy = remux->output ? avformat_new_stream(remux->output, NULL) : NULL;
    if (!remux->sink || !remux->sink->buffer || !copy ||
        avcodec_parameters_copy(copy->codecpar, remux->video->codecpar) < 0)
        return -ENOMEM;
    copy->codecpar->codec_tag = 0;
    copy->time_base = remux->video->time_base;
    copy->sample_aspect_ratio = remux->video->sample_aspect_ratio;
    copy_rotation(remux->video, copy);
    remux->output->pb = remux->sink;
    /* Otherwise it would put in random identifiers. */
    remux->output->flags |= AVFMT_FLAG_BITEXACT;
    av_dict_set(&options, "movflags", "frag_keyframe+empty_moov+default_base_moof", 0);

    int code = avformat_write_header(remux->output, &options);
    av_dict_free(&options);
    return code < 0 ? fail(remux, code, "the picture does not fit that format; try another") : 0;
}

/* Key frames are shown in the order in which they are decoded, so one time serves for both. */
static int copy_key_frames(struct remux *remux)
{
    AVPacket *packet = remux->packet;
    int64_t last = INT64_MIN;
    int code;

    while ((code = av_read_frame(remux->input, packet)) >= 0 && !remux->err) {
        if (packet->stream_index == remux->video->index && packet->flags & AV_PKT_FLAG_KEY) {
            av_packet_rescale_ts(packet, remux->video->time_base,
                                 remux->output->streams[0]->time_base);

            int64_t time = packet->pts != AV_NOPTS_VALUE   ? packet->pts
                           : packet->dts != AV_NOPTS_VALUE ? packet->dts
                                                           : 0;
            packet->pts = packet->dts = last = FFMAX(time, last + 1);
            packet->stream_index = 0;
            code = av_write_frame(remux->output, packet);
            if (code < 0)
                return fail(remux, code, "a frame cannot be written");
        }
        av_packet_unref(packet);
    }
    if (code != AVERROR_EOF || remux->err)
        return fail(remux, code, "the video is damaged");
    if (last == INT64_MIN)
        return viola_refuse(remux->stream, "the video has no key frame");
    code = av_write_trailer(remux->output);
    return code < 0 || remux->err ? fail(remux, code, "the video cannot be finished") : 0;
}

static void free_context(AVIOContext **context)
{
    if (*context)
        av_free((*context)->buffer);
    avio_context_free(context);
}

static int run(struct viola_stream *stream, const struct viola_point *from)
{
    struct remux remux = {stream, .packet = av_packet_alloc()};
    int err = remux.packet ? open_input(&remux) : -ENOMEM;

    if (!err && remux.video)
        err = open_output(&remux);
    if (!err && remux.video && remux.output)
        err = copy_key_frames(&remux);
    av_packet_free(&remux.packet);
    avformat_close_input(&remux.input);
    avformat_free_context(remux.output);
    free_context(&remux.source);
    free_context(&remux.sink);
    return err;
}

VIOLA_APPLET(.name = "frames", .summary = "keeps a video's key frames", .keys = "format",
             .configure = configure, .run = run);
