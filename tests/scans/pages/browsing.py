"""Looking at a page, and handling it, as a user does."""

import base64
import io

import numpy as np
from PIL import Image
from scipy.ndimage import distance_transform_edt

MARKUP = (
    '</title></b><img src=x onerror="window.ran=1"></script><!--<script>window.ran=1</script> $data &amp;.obj'
)


def pixels(page, canvas):
    """RGBA, once the next frame is drawn. It costs far less than a screenshot."""
    read = """async (canvas) => {
        await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
        return canvas.toDataURL();
    }"""
    address = page.eval_on_selector(canvas, read)
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))).convert("RGBA"), int)


def painted(page, canvas):
    return pixels(page, canvas)[..., 3] > 127


def grey(page, canvas):
    picture = pixels(page, canvas)
    return (picture[..., 3] == 255) & (np.ptp(picture[..., :3], axis=2) == 0)


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


def point_at(page, canvas, mask):
    """Moves the mouse well inside the mask, and returns where that is in the window."""
    box = page.locator(canvas).bounding_box()
    row, column = divmod(int(distance_transform_edt(mask).argmax()), mask.shape[1])
    page.mouse.move(*(spot := (box["x"] + column, box["y"] + row)))
    return spot


def drag(page, start, right, down=0):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(start[0] + right, start[1] + down)
    page.mouse.up()


def pins(page, selector):
    """The column and row of each that is visible, on its canvas."""
    read = """(pins) => pins.filter((pin) => pin.offsetParent)
        .map(({ style }) => [style.left, style.top].map(parseFloat))"""
    return np.reshape(page.eval_on_selector_all(selector, read), (-1, 2))


def centre(page, selector):
    box = page.locator(selector).bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def colliding_text(page):
    """The pairs of texts and controls that are drawn over each other, the labels on pictures aside."""
    return page.evaluate("""() => {
        const boxes = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
        while (walker.nextNode()) {
            const node = walker.currentNode, parent = node.parentElement, range = new Range();
            if (!node.data.trim() || !parent.checkVisibility() || parent.closest(".view, svg")) continue;
            range.selectNode(node);
            for (let { left, right, top, bottom } of range.getClientRects()) {
                for (let above = parent; above !== document.body; above = above.parentElement) {
                    if (getComputedStyle(above).overflow === "visible") continue;
                    const clip = above.getBoundingClientRect();
                    [left, top] = [Math.max(left, clip.left), Math.max(top, clip.top)];
                    [right, bottom] = [Math.min(right, clip.right), Math.min(bottom, clip.bottom)];
                }
                boxes.push({ name: node.data, left, right, top, bottom });
            }
        }
        for (const each of document.querySelectorAll(".view")) {
            boxes.push({ name: "a picture", ...each.getBoundingClientRect().toJSON() });
        }
        const shared = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]) > 3;
        return boxes.flatMap((a, index) => boxes.slice(0, index)
            .filter((b) => shared(a, b, "left", "right") && shared(a, b, "top", "bottom"))
            .map((b) => [a.name, b.name]));
    }""")
