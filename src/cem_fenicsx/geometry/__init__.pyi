from .body import Body as Body
from .prisms import cylinder as cylinder
from .prisms import disc as disc
from .prisms import polygon as polygon
from .rectangular import box as box
from .rectangular import plate as plate
