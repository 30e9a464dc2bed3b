"""Say of each charset that Python knows whether ASCII has one spelling."""
import codecs
import encodings
import pkgutil
import string
import warnings
from encodings.aliases import aliases

OF_TOKENS: str = string.ascii_letters + string.digits + "-_:./+="
ESCAPES: bytes = rb"+AHQ- \u0074 ~{~} xn--a =74 " + b"\x1b(B\x0e\x0f"


def is_plain(name: str) -> bool:
    codec = codecs.lookup(name)
    text = OF_TOKENS.encode() + ESCAPES
    if codec.decode(text)[0] != text.decode():
        return False
    return not any(
        character in OF_TOKENS
        for byte in range(128, 256)
        for character in codec.decode(bytes([byte]), "replace")[0])


warnings.simplefilter("ignore")
modules = [module.name for module in pkgutil.iter_modules(encodings.__path__)]
for name in sorted({*aliases, *modules}):
    try:
        print(name, "plain" if is_plain(name) else "odd")
    except LookupError:
        pass  # It is for another system.
    except Exception:
        print(name, "odd")
