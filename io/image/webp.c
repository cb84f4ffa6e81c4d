/* WebP, through libwebp. An animation's first frame lies on a transparent canvas. */
#include <webp/decode.h>
#include <webp/demux.h>

#include "io/image/codec.h"

static ua_status refuse(const ua_raster *r)
{
    return ua_fail(r->error, UA_ERROR_INPUT, "a broken WebP: cut short or damaged");
}

static ua_status read_metadata(ua_raster *r, const WebPDemuxer *file)
{
    WebPChunkIterator chunk;
    if (WebPDemuxGetChunk(file, "XMP ", 1, &chunk))
        ua_raster_read_xmp(r, chunk.chunk.bytes, chunk.chunk.size);
    if (WebPDemuxGetChunk(file, "EXIF", 1, &chunk))
        return ua_raster_read_exif(r, chunk.chunk.bytes, chunk.chunk.size);
    return UA_OK;
}

static ua_status read_first_frame(ua_raster *r, const WebPDemuxer *file)
{
    WebPIterator frame;
    if (!WebPDemuxGetFrame(file, 1, &frame))
        return refuse(r);
    const int64_t width = WebPDemuxGetI(file, WEBP_FF_CANVAS_WIDTH);
    const int64_t height = WebPDemuxGetI(file, WEBP_FF_CANVAS_HEIGHT);
    if (frame.x_offset + frame.width > width || frame.y_offset + frame.height > height)
        return refuse(r);
    r->animated = frame.num_frames > 1;
    r->channels = frame.has_alpha || frame.width < width || frame.height < height ? 4 : 3;
    UA_TRY(ua_raster_allocate(r, width, height, false));
    if (!r->samples)
        return UA_OK;
    const int64_t start = (frame.y_offset * width + frame.x_offset) * r->channels;
    const bool decoded = (r->channels == 4 ? WebPDecodeRGBAInto : WebPDecodeRGBInto)(
        frame.fragment.bytes, frame.fragment.size, (uint8_t *)r->samples + start,
        (size_t)(width * height * r->channels - start), r->width * r->channels);
    return decoded ? UA_OK : refuse(r);
}

ua_status ua_decode_webp(ua_raster *r)
{
    WebPDemuxer *file = WebPDemux(&(WebPData){r->bytes, r->size});
    if (!file)
        return refuse(r);
    ua_status status = read_metadata(r, file);
    if (status == UA_OK)
        status = read_first_frame(r, file);
    WebPDemuxDelete(file);
    return status;
}
