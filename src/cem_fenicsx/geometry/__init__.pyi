from .body import Body as Body
from .circular import cylinder as cylinder
from .circular import disc as disc
from .polygonal import polygon as polygon
from .rectangular import box as box
from .rectangular import plate as plate
